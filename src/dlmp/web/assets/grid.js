// Voltages and flows: as measured beside the model's, and against their limits.

async function showGrid(shown) {
  const { run } = shown;
  const voltages = run.limits.some(({ kind }) => kind === "voltage");
  const parts = {
    measured: run.devices.length > 0,
    limits: Boolean(run.grid.value),
    "profile-figure": voltages,
    "voltage-figure": voltages && run.times.length > 1,
    "flows-figure": run.limits.some((limit) => limit.kind !== "voltage" && !isBalance(limit)),
  };
  for (const [id, wanted] of Object.entries(parts)) byId(id).hidden = !wanted;
  showFlows(shown);
  return Promise.all([
    parts.measured && showMeasured(shown),
    parts.limits && drawLoading(shown),
    parts.limits && voltages && drawProfile(shown),
    parts.limits && parts["voltage-figure"] && drawVoltage(shown),
  ]);
}

// A period is measured once it has ended, so the last that has stands in for later ones.
async function showMeasured({ run, t, phase }) {
  let [ended, detail, readings] = [Math.min(t, run.last), null, []];
  for (; ended >= 0; ended -= 1) {
    detail = await detailOf(run, ended);
    readings = (detail?.readings ?? []).filter(({ quantity }) => onPhase(quantity, phase));
    if (readings.length || ended < run.last) break;
  }
  byId("measured-title").textContent = `Measured beside the model${readings.length ? `, ${dated(run, ended)}` : ""}`;
  byId("measured-note").textContent =
    ended < 0 ? "No period that is shown has ended, so none is measured yet."
    : !readings.length ? lacking(run, detail, "No measurement of this period is kept.")
    : [
      ended < t && "This is the last period that has ended.",
      "A measurement is the period's mean. The model's value is what it expected beforehand, at the cleared dispatch.",
      run.periods[ended].shadow ? "In shadow mode that dispatch was not sent, so the two need not agree."
      : "So they also differ by the forecasts' errors, and where setpoints were not followed.",
    ].filter(Boolean).join(" ");
  const apart = ({ measured, model }) => (known(model) ? measured - model : null);
  const [voltages, flows] = [true, false].map((wanted) => readings.filter(({ quantity }) => isVoltage(quantity) === wanted));
  const row = (each) => [
    element("span", {}, limitCell(each.quantity), `, ${limitWords(each.quantity)[1]}`),
    ...[each.measured, each.model].map((value) => fixed(value, 4)),
    known(each.model) ? signed(apart(each), 4) : "–",
  ];
  const [headings, options] = [["#Measured", "#Model", "#Difference"], { first: 10, cards: false }];
  const worst = voltages.toSorted((a, b) => Math.abs(apart(b)) - Math.abs(apart(a)));
  fillTable("measured-voltages", ["Voltages, the furthest apart first", ...headings], worst.map(row), "", options);
  fillTable("measured-flows", ["Flows", ...headings], flows.map(row), "", options);
  byId("readings-figure").hidden = !voltages.length;
  if (!voltages.length) return null;
  const names = voltages.map(({ quantity }) => limitNode(quantity));
  const layout = { ...baseLayout(300, "p.u."), showlegend: true };
  Object.assign(layout.xaxis, nameAxis("readings", names));
  const dots = (name, marker) => ({
    type: "scatter",
    mode: "markers",
    name,
    y: voltages.map((each) => each[name]),
    hovertext: voltages.map((each, k) => `bus ${plain(names[k])}, ${name}: ${fixed(each[name], 4)} p.u.`),
    hoverinfo: "text",
    marker,
  });
  const size = names.length > 60 ? 4 : 7;
  return draw("readings", [dots("model", { color: PALETTE[1], size: size + 4, symbol: "circle-open" }), dots("measured", { color: PALETTE[0], size })], layout);
}

function showFlows({ states, phase }) {
  const rows = states
    .filter(({ limit }) => limit.kind !== "voltage" && onPhase(limit, phase))
    .sort((a, b) => Boolean(b.state) - Boolean(a.state) || b.loading - a.loading)
    .map(({ limit, end, value, loading: share, state }) => () => [
      limitCell(limit, end),
      `${fixed(value, 3)} ${limitWords(limit)[1]}`,
      !known(limit.lower) ? `≤ ${fixed(limit.upper, 3)}`
      : !known(limit.upper) ? `≥ ${fixed(limit.lower, 3)}`
      : limit.lower === -limit.upper ? `± ${fixed(limit.upper, 3)}`
      : `${fixed(limit.lower, 3)} to ${fixed(limit.upper, 3)}`,
      known(share) ? `${fixed(share, 0)} %` : "–",
      stateBadge(state),
    ]);
  const none = "No flows are known for this period.";
  fillTable("flows", ["Quantity", "#Value", "#Limit", "#Loading", ""], rows, none, { first: 10 });
}

// A load between phases has a limit of its own, but the prices are of its bus's phases.
const pricedNode = (run, limit) =>
  run.places.has(limitNode(limit)) ? limitNode(limit) : run.nodes[run.buses.indexOf(limit.element)];

function drawProfile({ run, states: every, phase }) {
  const states = every.filter(({ limit }) => limit.kind === "voltage" && onPhase(limit, phase));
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
  return draw("profile", traces, layout, (point) => choose({ node: pricedNode(run, states[point.x].limit) ?? choice.node }));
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
  return drawOverTime("voltage", shown, traces, timeLayout(shown, 310, "p.u."));
}

function drawLoading(shown) {
  const { run } = shown;
  const limited = run.limits.map((limit, k) => ({ limit, k })).filter(({ limit }) => limit.kind !== "voltage" && onPhase(limit, shown.phase));
  const fullest = (own, row) => {
    const shares = own.map(({ limit, k }) => loading(limit, row[k])).filter(known);
    return shares.length ? most(shares) : null;
  };
  const flows = [...grouped(limited, ({ limit }) => limitKey(limit)).values()]
    .map((own) => ({ limit: own[0].limit, shares: run.grid.value.map((row) => fullest(own, row)) }))
    .filter(({ shares }) => shares.some(known))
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
  return drawOverTime("loading", shown, traces, layout);
}
