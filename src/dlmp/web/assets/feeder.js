// The feeder as a diagram: a step for each line from the substation, and a lane for each lateral.

const MARKS = { binds: "#1558a8", broken: RED };
const MOST_NUMBERED = 10;

// The longest run of lines goes straight on. Laterals take the nearest free lane, the farthest
// first, so that no two cross. A bus comes after the one that feeds it.
function layOut(parents) {
  const [depth, reach, lane] = [0, 0, 0].map(() => new Int32Array(parents.length));
  const children = parents.map(() => []);
  parents.forEach((parent, k) => {
    depth[k] = parent < 0 ? 0 : depth[parent] + 1;
    children[parent]?.push(k);
  });
  for (let k = parents.length - 1; k >= 0; k -= 1) {
    if (parents[k] >= 0) reach[parents[k]] = Math.max(reach[parents[k]], reach[k] + 1);
  }
  const taken = new Map([1, -1].map((side) => [side, new Int32Array(most(depth) + 1)]));
  const under = (head, side) => taken.get(side).subarray(Math.max(depth[head] - 1, 0), depth[head] + reach[head] + 1);
  const freer = (head) => (most(under(head, 1)) <= most(under(head, -1)) ? 1 : -1);
  function lay(head, side) {
    const level = side && most(under(head, side)) + 1;
    if (side) under(head, side).fill(level);
    const laterals = [];
    for (let k = head; known(k); k = children[k][0]) {
      lane[k] = side * level;
      laterals.push(...children[k].sort((a, b) => reach[b] - reach[a]).slice(1));
    }
    for (const lateral of laterals.reverse()) lay(lateral, side || freer(lateral));
  }
  parents.forEach((parent, k) => parent < 0 && lay(k, k && 1));
  return { depth, lane };
}

async function showFeeder(shown) {
  const { run, t, column, states } = shown;
  showBinding("marked", shown, true);
  const detail = await detailOf(run, t);
  const diagram = detail?.diagram;
  byId("feeder-title").textContent = `${columnWords(column)[0]} along the feeder, ${dated(run, t)}`;
  byId("diagram-figure").hidden = !diagram;
  if (!diagram) {
    byId("feeder-note").textContent = `There is no diagram. ${lacking(run, detail, "This period has no grid model that shows the lines.")}`;
    return null;
  }
  diagram.places ??= new Map(diagram.buses.map((bus, k) => [bus, k]));
  const lines = new Map(Object.entries(diagram.lines));
  const marks = bindingOf(states)
    .map((each, k) => ({ ...each, number: k + 1 }))
    .filter(({ limit }) => onPhase(limit, shown.phase))
    .map((each) => {
      const { kind, element: name } = each.limit;
      const ends = /^(line|angle)/.test(kind) ? lines.get(name) : [diagram.places.get(name)];
      return { ...each, ends: ends?.every(known) ? ends : null };
    });
  const lost = marks.filter(({ ends }) => !ends).map(({ limit }) => limitName(limit));
  const { remark, drawn } = drawDiagram(shown, diagram, marks.filter(({ ends }) => ends));
  byId("feeder-note").textContent = [
    diagram.learnt
      ? "This is the tree that the measurements suggest. It joins only metered buses, and may differ from the real lines."
      : "These are the closed lines and transformers of the network that was cleared on.",
    "It is not to scale. Click a bus to choose it.",
    marks.length && "Boxed numbers are those of the limits below.",
    remark,
    lost.length && `Not marked, since its place is not known: ${firstFew(lost)}.`,
  ].filter(Boolean).join(" ");
  return drawn;
}

function drawDiagram({ run, t, column, among, place, phase }, diagram, marks) {
  const { depth, lane } = (diagram.layout ??= layOut(diagram.parents));
  const [steps, low, high] = [most(depth) + 1, least(lane), most(lane)];
  const [lanes, width, abreast] = [high - low + 1, byId("diagram").clientWidth, Boolean(run.phases) && !phase];
  // On a phone the feeder runs down the screen.
  const upright = isNarrow();
  const room = upright ? clamp((abreast ? 46 : 32) * steps, 200, 1400) : clamp(44 * lanes, 140, 780);
  const [step, gap] = upright ? [room / steps, (width - 16) / lanes] : [(width - 110) / steps, room / lanes];
  const size = clamp(Math.min(step / (abreast ? 4.4 : 1.5), gap / (upright ? 1.4 : 2.4)), 3, 13);
  // A bus, or so many pixels along its line and across it.
  function point(k, along = 0, across = 0) {
    const own = [depth[k] + along / step, lane[k] + across / gap];
    return upright ? own.reverse() : own;
  }
  const xy = (points) => ({ type: "scatter", x: points.map((each) => each[0]), y: points.map((each) => each[1]) });
  function path([j, k]) {
    const [from, to] = diagram.parents[j] === k ? [k, j] : [j, k];
    const corner = diagram.parents[to] === from ? [upright ? [lane[to], depth[from]] : [depth[from], lane[to]]] : [];
    return [point(from), ...corner, point(to), [null, null]];
  }
  const wires = (pairs, line, name) => ({ ...xy(pairs.flatMap(path)), mode: "lines", line, hoverinfo: "skip", name, showlegend: Boolean(name) && pairs.length > 0 });
  const fed = diagram.parents.map((parent, k) => [parent, k]).filter(([parent]) => parent >= 0);
  const traces = [wires(fed, { color: "#aab2bf", width: size > 5 ? 1.5 : 0.7 }), wires(diagram.loops, { color: GREY, width: 1, dash: "dot" }, "closes a loop")];

  const [value, unit] = [(k) => cell(run.prices, column, t, k), columnWords(column)[1]];
  const nodes = among.filter((k) => diagram.places.has(run.buses[k]) && known(value(k)));
  const atBus = grouped(nodes, (k) => run.buses[k]);
  // A bus's phases stand in a row along its line, or across it if there is no room for that.
  function nodePoint(k) {
    const own = atBus.get(run.buses[k]);
    const shift = (own.indexOf(k) - (own.length - 1) / 2) * size;
    return point(diagram.places.get(run.buses[k]), ...(step > 4 * size ? [shift] : [0, shift]));
  }
  const legend = new Map();
  const outline = { color: "#596475", width: size > 5 ? 0.7 : 0 };
  for (const [own, places] of [...grouped(nodes, (k) => run.phases?.[k] ?? "")].sort(([a], [b]) => byName(a, b))) {
    const symbol = own ? phaseMarker(own).symbol : "circle";
    traces.push({
      ...xy(places.map(nodePoint)),
      mode: "markers",
      name: own ? `nodes ${plain(own)}` : "nodes",
      showlegend: false,
      marker: { color: places.map(value), coloraxis: "coloraxis", size, symbol, line: outline },
      customdata: places.map((k) => run.nodes[k]),
      hovertext: places.map((k) => `bus ${plain(run.nodes[k])}: <b>${fixed(value(k), 4)}</b> ${unit}`),
      hoverinfo: "text",
    });
    if (own) legend.set(symbol, [...(legend.get(symbol) ?? []), own]);
  }
  // The legend gives the shapes, which have no one colour.
  for (const [symbol, phases] of legend) {
    traces.push({ ...xy([[null, null]]), mode: "markers", name: `phase ${plain(phases.join(" or "))}`, marker: { symbol, color: GREY, size: 9 } });
  }
  const ring = (points, name, marker) => ({ ...xy(points), mode: "markers", name, marker, hoverinfo: "skip", showlegend: points.length > 0 });
  for (const [state, color] of Object.entries(MARKS)) {
    const own = marks.filter((each) => each.state === state).map(({ ends }) => ends);
    const word = state === "binds" ? "at its limit" : "beyond its limit";
    traces.splice(2, 0, wires(own.filter((ends) => ends.length > 1), { color, width: 7 }, `line ${word}`));
    const marker = { symbol: "diamond-open", color, size: Math.max(abreast ? 3.2 * size : 2 * size, 14), line: { width: 2 } };
    traces.push(ring(own.filter((ends) => ends.length === 1).map(([k]) => point(k)), `bus ${word}`, marker));
  }
  const chosen = nodes.includes(place) ? [nodePoint(place)] : [];
  traces.push(ring(chosen, `bus ${plain(short(run.nodes[place]))}`, { symbol: "circle-open", color: INK, size: size + 7, line: { width: 1.5 } }));
  // Names are written where they fit. Otherwise pointing at a bus gives its name.
  const letters = Math.floor(((upright ? gap - size : step) - 6) / 6);
  if (letters >= 2 && (upright ? step : gap) > 24) {
    const named = diagram.buses.map((_, k) => k).filter((k) => diagram.buses[k].length <= letters || letters >= 10);
    const text = named.map((k) => plain(short(diagram.buses[k], Math.max(letters, 10))));
    const places = named.map((k) => (upright ? point(k, -3, size / 2 + 4) : point(k, 3, size / 2 + 3)));
    const labels = { mode: "text", text, textposition: upright ? "top right" : "bottom right", textfont: { size: 10, color: "#596475" } };
    traces.push({ ...xy(places), ...labels, hoverinfo: "skip", showlegend: false, cliponaxis: false });
  }

  const layout = baseLayout(room + (upright ? 170 : 90), "");
  const [along, across] = [[-0.02 * steps - 0.5, 1.02 * steps - 0.3], [low - 0.7, high + 0.9]];
  layout.xaxis = { visible: false, range: upright ? across : along };
  layout.yaxis = { visible: false, range: (upright ? along : across).toReversed() };
  const scale = colourScale(nodes.map(value), run, column, WARM_ON_WHITE);
  layout.coloraxis = { colorscale: scale.colorscale, cmin: scale.low, cmax: scale.high, colorbar: colourBar(unit) };
  if (upright) Object.assign(layout.coloraxis.colorbar, { orientation: "h", y: 1, yanchor: "bottom", len: 0.9, title: { text: unit, side: "top" } });
  Object.assign(layout, { margin: { l: 8, r: 8, t: upright ? 90 : 30, b: 50 }, showlegend: true, uirevision: `${upright} ${steps} ${lanes}` });
  const arrow = (k, color) => ({ x: point(k)[0], y: point(k)[1], arrowcolor: color, arrowwidth: 1, arrowhead: 0, standoff: size / 2 });
  // A name would hide the buses around it, so a mark has only its number in the table.
  const numbered = grouped(marks.filter(({ number }) => number <= MOST_NUMBERED), ({ ends }) => Math.max(...ends));
  layout.annotations = [
    { ...arrow(0, INK), text: "substation", font: { size: 11 }, ...(upright ? { ax: 24, ay: 0, xanchor: "left" } : { ax: 0, ay: 38, xanchor: "left" }) },
    ...[...numbered].sort(([j], [k]) => j - k).map(([k, own], n) => ({
      ...arrow(k, MARKS[own[0].state]),
      text: own.map(({ number }) => number).join(", "),
      font: { size: 11, color: "#fff" },
      bgcolor: MARKS[own[0].state],
      // Neighbours take turns, so that none hides another.
      ...(upright ? { ax: n % 2 ? 24 : -24, ay: -18 } : { ax: -16, ay: n % 2 ? 22 : -22 }),
    })),
  ];
  const drawn = draw("diagram", traces, layout, ({ customdata }) => customdata && choose({ node: customdata }));
  return { remark: scale.remark, drawn };
}
