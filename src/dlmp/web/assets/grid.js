// Dispatch and stored energy, and voltages and flows against their limits.

const DIVERGING = [[0, "#b35806"], [0.25, "#f1a340"], [0.5, "#ffffff"], [0.75, "#6aa5d8"], [1, "#0d4a94"]];

// It always binds where nothing lies upstream, and gives the energy price.
const isBalance = (limit) => limit.kind.startsWith("supply_");

// A limit of all phases together concerns each.
const onPhase = (limit, phase) => !phase || !limit.phase || limit.phase.includes(phase);

// Each limit in a period, where the model gave it a value.
function limitStates(run, t) {
  return run.limits
    .map((limit, k) => {
      const value = cell(run.grid, "value", t, k);
      const shadow = cell(run.grid, "shadow_price", t, k);
      const over = Math.max(value - (limit.upper ?? Infinity), (limit.lower ?? -Infinity) - value);
      const state = over > 1e-4 ? "broken" : hasCost(limit, shadow) ? "binds" : "";
      return { limit, value, shadow, state, loading: loading(limit, value) };
    })
    .filter(({ limit, value, state }) => known(value) && (state === "broken" || !isBalance(limit)));
}

// A flow in percent of its limit in the same direction.
function loading(limit, value) {
  const bound = value < 0 ? limit.lower : limit.upper;
  return known(value) && bound && value * bound >= 0 ? (100 * value) / bound : null;
}

function drawPower(shown, choose) {
  const { run } = shown;
  const names = run.participants.map(({ id }) => id);
  if (run.times.length === 1) {
    const y = names.map((_, k) => cell(run.dispatch, "p_mw", 0, k));
    const hovertext = names.map((name, k) => `${plain(name)}: <b>${fixed(y[k], 4)}</b> MW`);
    const layout = baseLayout(300, "MW");
    Object.assign(layout.xaxis, nameAxis("power", names, ""));
    return draw("power", [{ type: "bar", y, hovertext, hoverinfo: "text" }], layout);
  }
  const { trace, layout } = heatmap(shown, names, run.dispatch.p_mw, "MW", "");
  Object.assign(trace, { colorscale: DIVERGING, zmid: 0 });
  return draw("power", [trace, ...qualityStrip([run], layout)], layout, (point) =>
    choose({ time: clickedTime(point) }),
  );
}

function drawEnergy(shown, id, wanted) {
  const { run } = shown;
  const places = run.participants
    .map((_, k) => k)
    .filter((k) => wanted(run.participants[k].kind))
    .filter((k) => run.dispatch.energy_mwh?.some((row) => known(row[k])));
  byId(`${id}-figure`).hidden = !places.length;
  if (!places.length) return null;
  const layout = timeLayout(shown, 300, "MWh");
  layout.yaxis.rangemode = "tozero";
  layout.showlegend = places.length <= PALETTE.length;
  const traces = places.map((k) => {
    const [x, y] = [[], []];
    run.times.forEach((time, t) => {
      if (t && !run.joined[t]) [x, y].forEach((list) => list.push(null));
      x.push(stamp(time + run.length));
      y.push(cell(run.dispatch, "energy_mwh", t, k));
    });
    const name = run.participants[k].id;
    return {
      type: "scatter",
      mode: run.times.length > 50 ? "lines" : "lines+markers",
      x,
      y,
      name: plain(short(name)),
      line: { width: 1.5 },
      marker: { size: 4 },
      cliponaxis: false,
      hovertemplate: `${plain(name)}: <b>%{y:.4f}</b> MWh<br>%{x}<extra></extra>`,
    };
  });
  return draw(id, traces, layout);
}

// A load between phases has a limit of its own, but the prices are of its bus's phases.
const pricedNode = (run, limit) =>
  run.places.has(limitNode(limit)) ? limitNode(limit) : run.nodes[run.buses.indexOf(limit.element)];

function drawProfile({ run, t, phase }, choose) {
  const states = limitStates(run, t).filter(({ limit }) => limit.kind === "voltage" && onPhase(limit, phase));
  const names = states.map(({ limit }) => limitNode(limit));
  const layout = baseLayout(310, "p.u.");
  Object.assign(layout.xaxis, nameAxis("profile", names));
  layout.showlegend = true;
  if (!states.length) {
    const place = { xref: "paper", yref: "paper", x: 0.5, y: 0.5, showarrow: false };
    layout.annotations.push({ ...place, text: "No voltages are known for this period." });
    layout.xaxis.visible = layout.yaxis.visible = false;
    return draw("profile", [], layout);
  }
  const bound = (side) => ({
    type: "scatter",
    mode: "lines",
    name: "limits",
    x: states.flatMap((_, k) => [k - 0.5, k + 0.5]),
    y: states.flatMap(({ limit }) => [limit[side], limit[side]]),
    line: { color: RED, width: 1 },
    hoverinfo: "skip",
    legendgroup: "limits",
    showlegend: side === "lower",
  });
  const hovertext = states.map(({ value }, k) => `bus ${plain(names[k])}: ${fixed(value, 4)} p.u.`);
  const size = names.length > MOST_BARS ? 3 : names.length > 60 ? 4 : 6;
  const phases = [...new Set(states.map(({ limit }) => limit.phase))].sort();
  const dots = (state, name, marker, own) => ({
    type: "scatter",
    mode: "markers",
    name,
    x: states.map((_, k) => k),
    y: states.map(({ limit, ...each }) => (each.state === state && (!own || limit.phase === own) ? each.value : null)),
    hovertext,
    hoverinfo: "text",
    marker,
    showlegend: states.some((each) => each.state === state),
  });
  const traces = [
    bound("lower"),
    bound("upper"),
    ...phases.map((own) =>
      own ? dots("", plain(own), { ...phaseMarker(own), size }, own) : dots("", "within", { color: PALETTE[0], size }),
    ),
    dots("binds", "binds", { color: run.phases ? INK : PALETTE[1], size: 10, symbol: "diamond" }),
    dots("broken", "broken", { color: RED, size: 10, symbol: "x" }),
  ];
  return draw("profile", traces, layout, (point) => choose({ bus: pricedNode(run, states[point.x].limit) }));
}

function drawVoltage(shown) {
  const { run, bus } = shown;
  const places = run.limits.map((_, k) => k).filter((k) => run.limits[k].kind === "voltage");
  const own = places.filter((k) => limitNode(run.limits[k]) === bus);
  const across = (among, pick, read) => (t) => {
    const values = among.filter((k) => known(run.grid.value[t][k])).map((k) => read(t, k));
    return values.some(known) ? pick(values.filter(known)) : null;
  };
  const value = (t, k) => run.grid.value[t][k];
  const bound = (side, pick) => ({
    ...steps(run, across(own.length ? own : places, pick, (_, k) => run.limits[k][side])),
    name: own.length ? "its limits" : "tightest limits",
    line: { color: RED, width: 1 },
    legendgroup: "limits",
    showlegend: side === "lower",
  });
  const chosen = across(own, most, value);
  const range = boxes(run, across(places, least, value), across(places, most, value), "#8a93a140");
  const name = `bus ${plain(short(bus))}`;
  const traces = [
    { ...range, name: "all buses" },
    { ...steps(run, chosen), name, line: { color: PALETTE[0], width: 2 }, showlegend: own.length > 0 },
    tips(run, chosen, (t) => `${fixed(chosen(t), 4)} p.u.<br>${periodTip(run, t)}`, PALETTE[0]),
    bound("lower", most),
    bound("upper", least),
  ];
  return draw("voltage", traces, timeLayout(shown, 310, "p.u."));
}

function drawLoading(shown) {
  const { run } = shown;
  const flows = run.limits
    .map((limit, k) => ({ limit, shares: run.grid.value.map((row) => loading(limit, row[k])) }))
    .filter(({ limit, shares }) => limit.kind !== "voltage" && onPhase(limit, shown.phase) && shares.some(known))
    .map((flow) => ({ ...flow, peak: most(flow.shares.filter(known)) }))
    .sort((a, b) => b.peak - a.peak);
  byId("loading-figure").hidden = !flows.length || run.times.length === 1;
  if (byId("loading-figure").hidden) return null;
  const drawn = flows.slice(0, 5);
  byId("loading-title").textContent =
    flows.length > drawn.length ? `The ${drawn.length} most loaded flows over time` : "Flows over time";
  const layout = timeLayout(shown, 320, "% of the limit");
  layout.yaxis.range = [0, 1.08 * Math.max(100, drawn[0].peak)];
  layout.showlegend = true;
  const across = { type: "line", xref: "paper", x0: 0, x1: 1, y0: 100, y1: 100, layer: "below" };
  layout.shapes.push({ ...across, line: { color: RED, width: 1 } });
  const traces = drawn.flatMap(({ limit, shares }, k) => {
    const name = plain(limitName({ ...limit, element: short(limit.element) }));
    const tip = (t) => `${name}: <b>${fixed(shares[t], 1)} %</b><br>${periodTip(run, t)}`;
    const line = { color: PALETTE[k], width: 2 };
    const value = (t) => shares[t];
    return [{ ...steps(run, value), name, line }, tips(run, value, tip, line.color)];
  });
  return draw("loading", traces, layout);
}
