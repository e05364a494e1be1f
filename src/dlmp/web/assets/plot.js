// What all charts share.

const PALETTE = ["#1565c0", "#e07b00", "#00897b", "#c2185b", "#6a4fb6", "#7a5c3e", "#5c8a00", "#0097c4"];
const INK = "#1c2430";
const RED = "#c62828";
const GREY = "#8a93a1";
const PHASE_COLOURS = { a: 0, b: 1, c: 2, ab: 3, bc: 4, ca: 5 };
const PHASE_SYMBOLS = ["circle", "square", "triangle-up"];
// More bars than this are under two pixels wide, and slow to draw.
const MOST_BARS = 600;
const CHANGES = new Set(["switching", "capacitor", "tap"]);
const NARROW = matchMedia("(max-width: 640px)");
const TOUCHED = matchMedia("(pointer: coarse)");
const OPTIONS = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "zoomIn2d", "resetScale2d"]],
};
let library = null;

const isNarrow = () => NARROW.matches;
const runColour = (view, k) => (k === view.reference && view.runs.length > 1 ? INK : PALETTE[k]);
const colourBar = (unit) => ({ title: { text: unit, side: "right" }, thickness: 12, outlinewidth: 0 });

// It takes seconds to start on a phone, and the first screen needs none of it.
function loadLibrary() {
  library ??= new Promise((resolve, reject) => {
    if (!live) return resolve(document.head.append(element("script", { text: byId("library").text })));
    const onerror = () => {
      library = null;
      reject(new Error("the charts could not be loaded"));
    };
    return document.head.append(element("script", { src: "plotly.js", onload: resolve, onerror }));
  });
  return library;
}

function phaseMarker(phase) {
  const k = Object.hasOwn(PHASE_COLOURS, phase) ? PHASE_COLOURS[phase] : 6;
  return { color: PALETTE[k], symbol: PHASE_SYMBOLS[k % 3] };
}

function prepare(run) {
  run.nodes = run.buses.map((bus, k) => nodeLabel(bus, run.phases?.[k]));
  run.places = new Map(run.nodes.map((node, k) => [node, k]));
  run.length = run.period_minutes * 60_000;
  run.times = run.periods.map((period) => Date.parse(period.start));
  // A network file has no time, so its clearing starts at zero.
  run.undated = run.times[0] === 0;
  run.last = Math.max(run.periods.findLastIndex((period) => period.binding), 0);
  run.joined = run.times.map((time, t) => t > 0 && time - run.times[t - 1] < 1.001 * run.length);
  run.middles = run.times.map((time) => stamp(time + run.length / 2));
}

// A value holds for its period, and a line breaks where there is none.
function steps(run, value) {
  const x = [];
  const y = [];
  run.times.forEach((time, t) => {
    if (t && !run.joined[t]) {
      x.push(null);
      y.push(null);
    }
    x.push(stamp(time), stamp(time + run.length));
    y.push(value(t), value(t));
  });
  return { type: "scatter", mode: "lines", x, y, hoverinfo: "skip" };
}

// A box to each period, so that nothing is filled across a gap.
function boxes(run, low, high, fillcolor) {
  const x = [];
  const y = [];
  run.times.forEach((time, t) => {
    if (!known(low(t)) || !known(high(t))) return;
    const [from, to] = [stamp(time), stamp(time + run.length)];
    x.push(from, to, to, from, null);
    y.push(low(t), low(t), high(t), high(t), null);
  });
  return { type: "scatter", mode: "none", fill: "toself", fillcolor, x, y, hoverinfo: "skip" };
}

// Unseen points that carry each period's tooltip.
function tips(run, value, text, color) {
  return {
    type: "scatter",
    mode: "markers",
    x: run.middles,
    y: run.times.map((_, t) => value(t)),
    hovertext: run.times.map((_, t) => text(t)),
    hoverinfo: "text",
    marker: { color, opacity: 0 },
    showlegend: false,
  };
}

// A line with its tooltips, which end in what `more` gives.
function series(run, value, name, line, more = () => "") {
  const tip = (t) => `${name}: <b>${fixed(value(t), 4)}</b>${more(t)}`;
  return [{ ...steps(run, value), name, line, showlegend: true }, tips(run, value, tip, line.color)];
}

// The 90 % band, if any error is known.
function bandOf(run, value, error, color, whose = "") {
  const edge = (sign) => (t) => (known(error(t)) && known(value(t)) ? value(t) + sign * BAND * error(t) : null);
  const band = boxes(run, edge(-1), edge(1), `${color}40`);
  return band.x.length ? [{ ...band, name: `90 % band${whose}` }] : [];
}

// One wild band would flatten every line, so it may run off the chart.
function keepLinesLarge(layout, lines, bands) {
  const [own, wide] = [lines, bands.filter(({ visible }) => !visible)].map((traces) => traces.flatMap(({ y }) => y).filter(known));
  const [low, high] = [least(own), most(own)];
  const room = Math.max(0.4 * (high - low), 0.1 * Math.abs(high));
  if (room > 0 && most(wide) - least(wide) > high - low + 4 * room) layout.yaxis.range = [low - room, high + room];
}

function periodTip(run, t) {
  const { binding, quality, reason } = run.periods[t];
  const head = `${dated(run, t)}, ${binding ? "binding" : "advisory"}, <b>${quality}</b>`;
  return reason ? `${head}<br>${wrapped(short(reason, 300))}` : head;
}

// Periods in a row that share a key.
function spells(run, key) {
  const found = [];
  run.periods.forEach((period, t) => {
    if (run.joined[t] && key(period) === key(run.periods[t - 1])) found.at(-1).last = t;
    else found.push({ first: t, last: t, period });
  });
  return found;
}

// A row of qualities for each run, above a chart.
function qualityStrip(id, runs, layout) {
  const share = (20 * runs.length) / (layout.height - 80);
  layout.yaxis.domain = [0, 0.985 - share];
  layout.yaxis2 = {
    domain: [1 - share, 1],
    range: [runs.length - 0.5, -0.5],
    tickvals: runs.map((_, k) => k),
    ticktext: runs.map((run) => (runs.length > 1 ? plain(short(run.name)) : "quality")),
    fixedrange: true,
    showgrid: false,
    zeroline: false,
    automargin: true,
  };
  layout.barmode = "overlay";
  // As wide as a heatmap, so that times line up down the page.
  if (!isNarrow()) layout.margin.r = 96;
  return runs.map((run, k) => {
    const found = spells(run, (period) => period.quality);
    const pixels = (byId(id).clientWidth - 170) / run.times.length;
    const sizes = found.map(({ first, last, period }) =>
      Math.min(((last - first + 1) * pixels) / (0.65 * period.quality.length), 11),
    );
    const colour = ({ period }) => QUALITY[period.quality][isFlagged(period) ? "ink" : "tint"];
    return {
      type: "bar",
      orientation: "h",
      yaxis: "y2",
      y: found.map(() => k),
      width: 0.9,
      base: found.map(({ first }) => stamp(run.times[first])),
      x: found.map(({ first, last }) => run.times[last] + run.length - run.times[first]),
      marker: { color: found.map(colour), line: { width: 0 } },
      text: found.map(({ period }, n) => (sizes[n] >= 8 ? period.quality : "")),
      textposition: "inside",
      textangle: 0,
      constraintext: "none",
      insidetextanchor: "middle",
      textfont: { size: sizes, color: found.map(({ period }) => (isFlagged(period) ? "#fff" : INK)) },
      hovertext: found.map(({ first, last }) => (first === last ? periodTip(run, first) : `${dated(run, first)} to ${dated(run, last)}: <b>${run.periods[first].quality}</b>`)),
      hoverinfo: "text",
      showlegend: false,
    };
  });
}

function baseLayout(height, unit) {
  const axis = { gridcolor: "#e9ecf0", zerolinecolor: "#c5ccd6", automargin: true };
  return {
    height,
    margin: { l: isNarrow() ? 44 : 70, r: isNarrow() ? 6 : 16, t: 26, b: 40 },
    // A finger on a chart scrolls the page.
    dragmode: isNarrow() || TOUCHED.matches ? false : "zoom",
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: INK },
    xaxis: { ...axis },
    yaxis: { ...axis, title: { text: plain(unit), standoff: 8 } },
    legend: { orientation: "h", x: 0, yref: "container", y: 0, yanchor: "bottom" },
    hovermode: "closest",
    hoverlabel: { align: "left", bgcolor: "#fff", font: { color: INK } },
    colorway: PALETTE,
    shapes: [],
    annotations: [],
  };
}

// Time runs along it, with the flagged periods, the chosen one and the network's changes marked.
function timeLayout({ run, t }, height, unit, over = false) {
  const layout = baseLayout(height, unit);
  const range = [stamp(run.times[0]), stamp(run.times.at(-1) + run.length)];
  Object.assign(layout.xaxis, { type: "date", range, showgrid: false, ticks: "outside" });
  if (run.undated) {
    const numbers = run.times.map((_, k) => k).filter((k) => k % Math.ceil(run.times.length / 12) === 0);
    const [tickvals, ticktext] = [numbers.map((k) => run.middles[k]), numbers.map((k) => String(k + 1))];
    Object.assign(layout.xaxis, { tickvals, ticktext, hoverformat: " ", title: { text: "period", standoff: 4 } });
  }
  const tall = { xref: "x", yref: "y domain", y0: 0, y1: 1 };
  const box = (first, last) => ({
    ...tall,
    type: "rect",
    x0: stamp(run.times[first]),
    x1: stamp(run.times[last] + run.length),
  });
  const mark = (time, text, dash, xanchor) => {
    const x = stamp(time);
    layout.shapes.push({ ...tall, type: "line", x0: x, x1: x, line: { color: INK, width: 1, dash } });
    if (!text) return;
    const place = { x, yref: "paper", y: 1, xanchor, yanchor: "bottom" };
    layout.annotations.push({ ...place, text: plain(text), showarrow: false, font: { size: 11 } });
  };
  for (const { first, last, period } of over ? [] : spells(run, (each) => each.quality)) {
    if (!isFlagged(period)) continue;
    const fillcolor = QUALITY[period.quality].tint;
    layout.shapes.push({ ...box(first, last), fillcolor, layer: "below", line: { width: 0 } });
  }
  if (run.times.length > 1) {
    layout.shapes.push({ ...box(t, t), fillcolor: "rgba(0,0,0,0)", line: { color: over ? INK : GREY, width: 1 } });
  }
  if (run.last + 1 < run.times.length) mark(run.times[run.last + 1], "advisory →", "dot", "left");
  const changes = run.events.filter(({ kind }) => CHANGES.has(kind)).slice(-50);
  for (const { time, kind } of changes.filter((each) => Date.parse(each.time) >= run.times[0])) {
    mark(Date.parse(time), changes.length <= 4 ? kind : "", "dash", "right");
  }
  return layout;
}

// Names along an axis, as many as there is room for.
function nameTicks(names, room, length = 18) {
  const every = Math.ceil(names.length / Math.max(room, 1));
  const tickvals = names.map((_, k) => k).filter((k) => k % every === 0);
  const ticktext = tickvals.map((k) => plain(short(names[k], length)));
  return { type: "linear", tickvals, ticktext, showgrid: false, zeroline: false };
}

function nameAxis(id, names, text = "bus") {
  const letters = Math.min(most(names.map((name) => name.length)), 12);
  const [width, level] = [byId(id).clientWidth - 90, 8 * letters + 8];
  const slanted = letters > 4 && level * names.length > width;
  return {
    ...nameTicks(names, width / (slanted ? 20 : level), 12),
    tickangle: slanted ? -60 : 0,
    range: [-0.6, names.length - 0.4],
    title: { text, standoff: 6 },
  };
}

// Names down the side and time along. A gap in time is a blank column.
function heatmap(shown, names, grid, unit, side) {
  const { run } = shown;
  const height = Math.min(Math.max(14 * names.length + 100, 180), 640);
  const layout = timeLayout(shown, height, side, true);
  Object.assign(layout.yaxis, nameTicks(names, (height - 100) / 14));
  layout.yaxis.range = [names.length - 0.5, -0.5];
  layout.plot_bgcolor = "#d5d9df";
  const edges = [stamp(run.times[0])];
  const columns = [];
  run.times.forEach((time, t) => {
    if (t && !run.joined[t]) {
      columns.push(null);
      edges.push(stamp(time));
    }
    columns.push(t);
    edges.push(stamp(time + run.length));
  });
  const heads = columns.map((t) => (known(t) ? periodTip(run, t) : ""));
  const trace = {
    type: "heatmap",
    x: edges,
    y: names.map((_, k) => k),
    z: names.map((_, k) => columns.map((t) => grid?.[t]?.[k] ?? null)),
    text: names.map(plain).map((name) => columns.map(() => name)),
    customdata: names.map(() => heads),
    hovertemplate: `%{text}: <b>%{z:,.4f}</b> ${unit}<br>%{customdata}<extra></extra>`,
    hoverongaps: false,
    colorbar: colourBar(unit),
  };
  return { trace, layout };
}

async function draw(id, traces, layout, onClick) {
  const chart = byId(id);
  chart.style.height = `${layout.height}px`;
  // A viewer's zoom outlasts an update, but not a change of subject.
  layout.uirevision ??= "kept";
  await loadLibrary();
  await Plotly.react(chart, traces, layout, OPTIONS);
  chart.removeAllListeners("plotly_click");
  if (onClick) chart.on("plotly_click", ({ points, event }) => onClick(points[0], event));
  oneTabStop(chart);
}

// A toolbar is one stop for Tab, and the arrow keys move within it.
function oneTabStop(chart) {
  const tools = () => [...chart.querySelectorAll(".modebar-btn")];
  const mark = () => tools().forEach((tool, k) => (tool.tabIndex = k ? -1 : 0));
  mark();
  // The library makes the toolbar anew when it sees fit.
  chart.removeAllListeners("plotly_afterplot");
  chart.on("plotly_afterplot", mark);
  chart.onkeydown = ({ key, target }) => {
    const [by, own] = [{ ArrowLeft: -1, ArrowRight: 1 }[key], tools()];
    if (by && own.includes(target)) own.at((own.indexOf(target) + by) % own.length).focus();
  };
}

// A click chooses the period under the pointer. The point that was hit may stand for many, as in the quality strip.
function drawOverTime(id, { run }, traces, layout, more = () => ({})) {
  return draw(id, traces, layout, (point, event) => {
    const area = byId(id).querySelector(".nsewdrag").getBoundingClientRect();
    const [from, to] = byId(id).layout.xaxis.range.map((text) =>
      Date.parse(`${(text + "0000-01-01 00:00:00".slice(text.length)).replace(" ", "T")}Z`));
    const { clientX } = event.changedTouches?.[0] ?? event;
    const time = from + ((to - from) * (clientX - area.left)) / area.width;
    choose({ ...periodChoice(run, periodAt(run, time)), ...more(point) });
  });
}

// A chart's room changes when its neighbour comes or goes.
function fitCharts() {
  const misfits = [...document.querySelectorAll(".chart")].filter((chart) => {
    const width = chart.querySelector(".main-svg")?.clientWidth;
    return width && Math.abs(width - chart.clientWidth) > 1;
  });
  return Promise.all(misfits.map((chart) => Plotly.Plots.resize(chart)));
}
