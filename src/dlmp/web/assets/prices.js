// Prices by bus and time, their parts, and how runs differ.

const PARTS = { loss: "#8a93a1", congestion: "#e07b00", voltage: "#1565c0" };
const WARM = [[0, "#fff8e1"], [0.3, "#fdc96b"], [0.6, "#e8643c"], [0.85, "#a3205a"], [1, "#47125f"]];
const SCARCE = "#00acc1";

const runColour = (view, k) => (k === view.reference && view.runs.length > 1 ? INK : PALETTE[k]);

function drawLine(shown, choose) {
  const { view, run, bus, column, siblings } = shown;
  const [title, unit] = columnWords(column);
  const runs = view.runs.filter((each) => each.times.length);
  const layout = timeLayout(shown, 330 + 20 * runs.length, unit);
  layout.uirevision = `${bus} ${column}`;
  layout.hovermode = "x";
  const others = (pick) => (t) => {
    const values = (run.prices[column]?.[t] ?? []).filter(known);
    return values.length ? pick(values) : null;
  };
  const fills = [];
  const lines = [];
  if (runs.length === 1) {
    const range = boxes(run, others(least), others(most), "#8a93a126");
    fills.push({ ...range, name: "range of all buses", visible: "legendonly" });
    for (const k of siblings.filter((other) => other !== shown.place)) {
      const [name, { color }] = [plain(short(`bus ${run.nodes[k]}`, 30)), phaseMarker(run.phases[k])];
      const value = (t) => cell(run.prices, column, t, k);
      const tip = (t) => `${name}: <b>${fixed(value(t), 4)}</b>`;
      lines.push({ ...steps(run, value), name, line: { color, width: 1 } }, tips(run, value, tip, color));
    }
  }
  view.runs.forEach((each, k) => {
    const place = each.places.get(bus);
    const value = (t) => cell(each.prices, column, t, place);
    const error = (t) => cell(each.prices, `${column}_se`, t, place);
    const edge = (sign) => (t) => (known(error(t)) ? value(t) + sign * BAND * error(t) : null);
    const color = run.phases && runs.length === 1 ? phaseMarker(run.phases[shown.place]).color : runColour(view, k);
    const name = plain(short(runs.length > 1 ? each.name : `bus ${bus}`, 30));
    const band = boxes(each, edge(-1), edge(1), `${color}40`);
    if (band.x.length) fills.push({ ...band, name: `90 % band${runs.length > 1 ? `, ${name}` : ""}` });
    const line = color === INK ? { color, width: 1.5, dash: "4px,3px" } : { color, width: 2.5 };
    const tip = (t) => {
      const spread = known(error(t)) ? ` ± ${fixed(BAND * error(t), 4)}` : "";
      return `${name}: <b>${fixed(value(t), 4)}</b>${spread}<br>${periodTip(each, t)}`;
    };
    lines.push({ ...steps(each, value), name, line, showlegend: true }, tips(each, value, tip, color));
  });
  const rated = runs.filter((each) => each === run || each.periods.some(isFlagged) || each.comparison);
  byId("line-title").textContent = `${title} at bus ${bus}`;
  return draw("line", [...fills, ...lines, ...qualityStrip(rated, layout)], layout, (point) =>
    choose({ time: clickedTime(point) }),
  );
}

// Scarcity prices or a few wild ones would leave all others one colour. Gives the caption's words.
function colourMap(trace, run, column) {
  const values = Float64Array.from(trace.z.flat().filter(known)).sort();
  const scarce = Object.hasOwn(COLUMNS, column) && run.periods.some(({ quality }) => quality === "scarcity");
  const reach = scarce ? 10 * most((run.prices.energy ?? []).flat().map(Math.abs)) : Infinity;
  const usual = values.filter((value) => Math.abs(value) <= reach);
  const span = `Values reach from ${fixed(values[0])} to ${fixed(values.at(-1))}`;
  if (usual.length < values.length && usual.at(-1) > usual[0]) {
    const [low, high] = [usual[0], usual.at(-1)];
    const [below, above] = [values[0] < low, values.at(-1) > high].map((beyond) => 0.06 * beyond);
    const at = (share) => (below + share) / (1 + below + above);
    trace.colorscale = [
      ...(below ? [[0, SCARCE], [at(-0.01), SCARCE]] : []),
      ...WARM.map(([share, colour]) => [at(share), colour]),
      ...(above ? [[at(1.01), SCARCE], [1, SCARCE]] : []),
    ];
    Object.assign(trace, { zmin: low - below * (high - low), zmax: high + above * (high - low) });
    return `. Turquoise is off the scale. ${span}.`;
  }
  const [low, high] = [0.05, 0.95].map((share) => values[Math.floor(share * values.length)]);
  const clipped = high > low && values.at(-1) - values[0] > 5 * (high - low);
  Object.assign(trace, { colorscale: WARM }, clipped && { zmin: low, zmax: high });
  return clipped ? `. ${span}, beyond the colours.` : "";
}

function drawMap(shown, choose) {
  const { run, column } = shown;
  // Phase by phase, since neighbours on one phase are alike and the phases of a bus are not.
  const rows = [...shown.among].sort((j, k) => run.phases?.[j].localeCompare(run.phases[k]) ?? 0);
  const [names, place] = [rows.map((k) => run.nodes[k]), rows.indexOf(shown.place)];
  const grid = run.prices[column].map((values) => rows.map((k) => values[k]));
  const [title, unit] = columnWords(column);
  const { trace, layout } = heatmap(shown, names, grid, unit, "bus");
  const remark = colourMap(trace, run, column);
  const row = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: place - 0.5, y1: place + 0.5 };
  if (place >= 0) layout.shapes.push({ ...row, line: { color: INK, width: 1 } });
  byId("map-title").textContent = `${title} at every bus${shown.view.runs.length > 1 ? `, by ${run.name}` : ""}${remark}`;
  return draw("map", [trace, ...qualityStrip([run], layout)], layout, (point) =>
    choose({
      time: clickedTime(point),
      ...(point.data.type === "heatmap" && { bus: names[point.y] }),
    }),
  );
}

// A single period has no history to draw.
function drawSnapshot({ view, run, column, among }, choose) {
  const [title, unit] = columnWords(column);
  const buses = new Map([...new Set(among.map((k) => run.buses[k]))].map((bus, x) => [bus, x]));
  const layout = baseLayout(380, unit);
  Object.assign(layout.xaxis, nameAxis("snapshot", [...buses.keys()]));
  layout.uirevision = column;
  const phaseOf = (k) => run.phases?.[k] ?? "";
  const groups = new Map([...new Set(among.map(phaseOf))].map((phase) => [phase, among.filter((k) => phaseOf(k) === phase)]));
  const traces = view.runs.flatMap((each, k) =>
    [...groups.keys()].sort().map((phase) => {
      const [t, nodes] = [each.times.indexOf(run.times[0]), groups.get(phase).map((n) => run.nodes[n])];
      const read = (name) => nodes.map((node) => cell(each.prices, name, t, each.places.get(node)));
      const marker = phase ? phaseMarker(phase) : { symbol: "circle" };
      if (!phase || view.runs.length > 1) marker.color = runColour(view, k);
      if (marker.color === INK) marker.symbol = "x-thin-open";
      const y = read(column);
      const array = read(`${column}_se`).map((error) => (known(error) ? BAND * error : null));
      const words = [(!phase || view.runs.length > 1) && short(each.name, 30), phase && `phase ${phase}`];
      return {
        type: "scatter",
        mode: "markers",
        name: plain(words.filter(Boolean).join(", ")),
        x: groups.get(phase).map((n) => buses.get(run.buses[n])),
        y,
        customdata: nodes,
        error_y: { array, visible: array.some(known), color: marker.color, thickness: 1, width: 2 },
        marker: { ...marker, size: among.length > MOST_BARS ? 3 : phase ? 8 : 6 },
        hovertext: nodes.map((node, n) => `bus ${plain(node)}: <b>${fixed(y[n], 4)}</b>`),
        hoverinfo: "text",
      };
    }),
  );
  const banded = traces.some((trace) => trace.error_y.visible);
  byId("snapshot-title").textContent = `${title} at every bus${banded ? ", with its 90 % band" : ""}`;
  return draw("snapshot", traces, layout, (point) => choose({ bus: point.customdata }));
}

function drawSpread({ run, t, place, among: listed }, choose) {
  byId("spread-figure").hidden = !run.prices.loss;
  if (!run.prices.loss) return null;
  const [crowded, price] = [listed.length > MOST_BARS, (k) => cell(run.prices, "price_p", t, k) ?? -Infinity];
  const among = crowded ? [...listed].sort((j, k) => price(j) - price(k) || 0) : listed;
  const [names, x] = [among.map((k) => run.nodes[k]), among.indexOf(place)];
  const layout = baseLayout(290, "per MWh");
  Object.assign(layout.xaxis, nameAxis("spread", names, crowded ? "bus, from the lowest price to the highest" : "bus"));
  Object.assign(layout, { barmode: "relative", showlegend: true });
  const column = { type: "rect", yref: "paper", y0: 0, y1: 1, x0: x - 0.5, x1: x + 0.5 };
  if (x >= 0) layout.shapes.push({ ...column, line: { color: INK, width: 1 } });
  const traces = Object.entries(PARTS).map(([part, color]) => {
    const y = among.map((k) => cell(run.prices, part, t, k));
    const line = { type: "scatter", mode: "lines", line: { color, width: 1, shape: "hvh" } };
    return {
      ...(crowded ? line : { type: "bar", marker: { color, line: { width: 0 } } }),
      name: part,
      x: names.map((_, k) => k),
      y,
      hovertext: names.map((node, k) => `bus ${plain(node)}, ${part}: ${fixed(y[k], 4)}`),
      hoverinfo: "text",
    };
  });
  return draw("spread", traces, layout, (point) => choose({ bus: names[point.x] }));
}

function drawErrors(shown, choose) {
  const { view } = shown;
  const runs = view.runs.filter((run) => run.comparison);
  const layout = timeLayout(shown, 280, "per MWh");
  const ends = runs.map((run) => run.times[run.comparison.by_period.findLastIndex(known)] + run.length);
  layout.xaxis.range[1] = stamp(most(ends));
  layout.annotations = layout.annotations.filter(({ x }) => x < layout.xaxis.range[1]);
  const sizes = runs.flatMap((run) => run.comparison.by_period).filter(known);
  // Runs may differ by orders of magnitude, but a logarithm cannot show an exact match.
  if (least(sizes) > 0 && most(sizes) > 30 * least(sizes)) {
    Object.assign(layout.yaxis, { type: "log", dtick: 1, exponentformat: "none" });
    layout.yaxis.title.text = "per MWh, logarithmic";
  } else layout.yaxis.rangemode = "tozero";
  Object.assign(layout, { showlegend: true, hovermode: "x" });
  const traces = runs.flatMap((run) => {
    const color = runColour(view, view.runs.indexOf(run));
    const value = (t) => run.comparison.by_period[t];
    const name = plain(short(run.name, 30));
    const tip = (t) => `${name}: <b>${fixed(value(t), 4)}</b><br>${periodTip(run, t)}`;
    return [{ ...steps(run, value), name, line: { color, width: 2 } }, tips(run, value, tip, color)];
  });
  return draw("errors", traces, layout, (point) => choose({ time: clickedTime(point) }));
}
