// Prices by bus and time, their parts, and how runs differ.

const PARTS = { loss: "#8a93a1", congestion: "#e07b00", voltage: "#1565c0" };
const WARM = [[0, "#fff8e1"], [0.3, "#fdc96b"], [0.6, "#e8643c"], [0.85, "#a3205a"], [1, "#47125f"]];
// For small marks, which would vanish in its palest colour.
const WARM_ON_WHITE = [[0, "#f5d36b"], [0.3, "#f7a844"], ...WARM.slice(2)];
const SCARCE = "#00acc1";

function showPrices(shown) {
  const overTime = shown.run.times.length > 1;
  byId("history").hidden = !overTime;
  byId("snapshot-figure").hidden = overTime;
  showFlags(shown);
  return Promise.all([overTime ? drawMap(shown) : drawSnapshot(shown), drawSpread(shown)]);
}

function showFlags({ run }) {
  const ahead = run.periods.filter((period) => !period.binding);
  put(
    byId("tally"),
    "Binding periods:",
    ...tally(run.periods.filter((period) => period.binding)),
    ...(ahead.length ? ["\u2003Advisory:", ...tally(ahead)] : []),
    run.cut ? "\u2003Earlier periods are not shown." : "",
  );
  const rows = spells(run, (period) => `${period.binding} ${period.quality} ${period.reason}`)
    .filter(({ period }) => isFlagged(period))
    .sort((a, b) => b.period.binding - a.period.binding || (a.period.binding ? b.first - a.first : a.first - b.first))
    .map(({ first, last, period }) => [
      link(element("time", {}, dated(run, first)), periodChoice(run, first)),
      `${last - first + 1}${period.binding ? "" : " advisory"}`,
      badge(period.quality),
      period.reason,
    ]);
  fillTable("flagged", ["Flagged from", "#Periods", "Quality", "Reason"], rows, "", { first: 10 });
}

// Scarcity prices or a few wild ones would leave all others one colour. The remark says what was done.
function colourScale(given, run, column, colours = WARM) {
  const values = Float64Array.from(given.filter(known)).sort();
  const scarce = Object.hasOwn(COLUMNS, column) && run.periods.some(({ quality }) => quality === "scarcity");
  const reach = scarce ? 10 * most((run.prices.energy ?? []).flat().map(Math.abs)) : Infinity;
  const usual = values.filter((value) => Math.abs(value) <= reach);
  const span = `Values reach from ${fixed(values[0])} to ${fixed(values.at(-1))}`;
  if (usual.length < values.length && usual.at(-1) > usual[0]) {
    const [low, high] = [usual[0], usual.at(-1)];
    const [below, above] = [values[0] < low, values.at(-1) > high].map((beyond) => 0.06 * beyond);
    const at = (share) => (below + share) / (1 + below + above);
    const colorscale = [
      ...(below ? [[0, SCARCE], [at(-0.01), SCARCE]] : []),
      ...colours.map(([share, colour]) => [at(share), colour]),
      ...(above ? [[at(1.01), SCARCE], [1, SCARCE]] : []),
    ];
    const remark = `Turquoise is off the scale. ${span}.`;
    return { colorscale, low: low - below * (high - low), high: high + above * (high - low), remark };
  }
  const [low, high] = [0.05, 0.95].map((share) => values[Math.floor(share * values.length)]);
  const clipped = high > low && values.at(-1) - values[0] > 5 * (high - low);
  return { colorscale: colours, remark: "", ...(clipped && { low, high, remark: `${span}, beyond the colours.` }) };
}

function drawMap(shown) {
  const { run, column } = shown;
  // Phase by phase, since neighbours on one phase are alike and the phases of a bus are not.
  const rows = [...shown.among].sort((j, k) => run.phases?.[j].localeCompare(run.phases[k]) ?? 0);
  const [names, place] = [rows.map((k) => run.nodes[k]), rows.indexOf(shown.place)];
  const grid = run.prices[column].map((values) => rows.map((k) => values[k]));
  const [title, unit] = columnWords(column);
  const { trace, layout } = heatmap(shown, names, grid, unit, "bus");
  const { colorscale, low, high, remark } = colourScale(trace.z.flat(), run, column);
  Object.assign(trace, { colorscale }, known(low) && { zmin: low, zmax: high });
  const row = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: place - 0.5, y1: place + 0.5 };
  if (place >= 0) layout.shapes.push({ ...row, line: { color: INK, width: 1 } });
  byId("map-title").textContent = `${title} at every bus${shown.view.runs.length > 1 ? `, by ${run.name}` : ""}${remark && `. ${remark}`}`;
  const traces = [trace, ...qualityStrip("map", [run], layout)];
  return drawOverTime("map", shown, traces, layout, (point) => point.data.type === "heatmap" && { node: names[point.y] });
}

// A single period has no history to draw.
function drawSnapshot({ view, run, column, among }) {
  const [title, unit] = columnWords(column);
  // Thousands of buses in a file's order are only a cloud.
  const [crowded, values] = [among.length > MOST_BARS, run.prices[column][0]];
  const ordered = crowded ? among.toSorted((j, k) => values[j] - values[k]) : among;
  const buses = new Map([...new Set(ordered.map((k) => run.buses[k]))].map((bus, x) => [bus, x]));
  const layout = baseLayout(380, unit);
  Object.assign(layout.xaxis, nameAxis("snapshot", [...buses.keys()], crowded ? "bus, from the lowest to the highest" : "bus"));
  layout.uirevision = column;
  const phaseOf = (k) => run.phases?.[k] ?? "";
  const groups = grouped(among, phaseOf);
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
        marker: { ...marker, size: crowded ? 3 : phase ? 8 : 6 },
        hovertext: nodes.map((node, n) => `bus ${plain(node)}: <b>${fixed(y[n], 4)}</b>`),
        hoverinfo: "text",
      };
    }),
  );
  const banded = traces.some((trace) => trace.error_y.visible);
  byId("snapshot-title").textContent = `${title} at every bus${banded ? ", with its 90 % band" : ""}`;
  return draw("snapshot", traces, layout, (point) => choose({ node: point.customdata }));
}

function drawSpread({ run, t, place, among: wanted }) {
  byId("spread-figure").hidden = !run.prices.loss;
  if (!run.prices.loss) return null;
  const [crowded, price] = [wanted.length > MOST_BARS, (k) => cell(run.prices, "price_p", t, k) ?? -Infinity];
  const among = crowded ? [...wanted].sort((j, k) => price(j) - price(k) || 0) : wanted;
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
  return draw("spread", traces, layout, (point) => choose({ node: names[point.x] }));
}

function drawErrors(shown) {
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
    const line = { color: runColour(view, view.runs.indexOf(run)), width: 2 };
    return series(run, (t) => run.comparison.by_period[t], plain(short(run.name, 30)), line, (t) => `<br>${periodTip(run, t)}`);
  });
  return drawOverTime("errors", shown, traces, layout);
}
