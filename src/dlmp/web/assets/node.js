// One node: its price's parts, what each limit adds, and the price over time.

const MEANINGS = {
  energy: ["Energy", "The price at the substation"],
  loss: ["Losses", "What more load here adds to them"],
  congestion: ["Congestion", "The limits of lines and the substation"],
  voltage: ["Voltage", "The limits of voltages"],
};

function bandWords(value, error) {
  if (!known(error)) return "Its uncertainty is not known";
  return `90 % band: ${[-1, 1].map((sign) => fixed(value + sign * BAND * error, 4)).join(" to ")}`;
}

async function showNode(shown) {
  const { run, t, bus } = shown;
  byId("why-title").textContent = `Why this price: bus ${bus}, ${dated(run, t)}`;
  byId("line-figure").hidden = run.times.length < 2;
  showParts(shown);
  showBinding("binding", shown);
  showAdditions(shown, await detailOf(run, t));
  return run.times.length > 1 && drawLine(shown);
}

function showParts({ run, t, place, siblings }) {
  const value = (column) => cell(run.prices, column, t, place);
  const band = (column) => bandWords(value(column), value(`${column}_se`));
  // A column for each phase of the bus, and the chosen one's band.
  const values = (column, stress = false) =>
    siblings.map((k) => {
      const text = fixed(cell(run.prices, column, t, k), 4);
      return stress && k === place ? strong(text) : text;
    });
  const heads = siblings.map((k) => (run.phases?.[k] ? `#Phase\u00a0${run.phases[k]}` : "#Value"));
  const whose = siblings.length > 1 ? `Phase ${run.phases[place]}. ` : "";
  const rows = [
    ...Object.entries(MEANINGS)
      .filter(([part]) => known(value(part)))
      .map(([part, [name, meaning]]) => [name, ...values(part), meaning]),
    [strong("Active price"), ...values("price_p", true), whose + band("price_p")],
    ...(known(value("price_q")) ? [["Reactive, per MVArh", ...values("price_q"), whose + band("price_q")]] : []),
    ...Object.keys(run.prices)
      .filter((column) => !Object.hasOwn(COLUMNS, column) && known(value(column)))
      .map((column) => [columnWords(column)[0], ...values(column), capital(columnWords(column)[1]) || "In its own unit"]),
  ];
  const priced = known(value("price_p"));
  fillTable("parts", ["Part", ...heads, ""], priced ? rows : [], "This bus has no price in this period.", { cards: siblings.length > 1 });
}

function showAdditions(shown, detail) {
  const { run, t, place, states } = shown;
  const rows = additionsAt(shown, detail, place)
    .filter(({ value, traced }) => traced || Math.abs(value) >= HALF_CENT)
    .sort((a, b) => Boolean(b.traced) - Boolean(a.traced) || Math.abs(b.value) - Math.abs(a.value))
    .map(({ name, value }) => [name, signed(value, 4)]);
  const parted = known(cell(run.prices, "congestion", t, place));
  fillTable("additions", ["Limit", "#Adds"], rows, parted ? "No limit adds anything here." : "This is not known.");
  if (rows.length && !detail && bindingOf(states).length) byId("additions").append(note(lacking(run, detail)));
}

function drawLine(shown) {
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
      const name = plain(short(`bus ${run.nodes[k]}`, 30));
      lines.push(...series(run, (t) => cell(run.prices, column, t, k), name, { color: phaseMarker(run.phases[k]).color, width: 1 }));
    }
  }
  view.runs.forEach((each, k) => {
    const place = each.places.get(bus);
    const value = (t) => cell(each.prices, column, t, place);
    const error = (t) => cell(each.prices, `${column}_se`, t, place);
    const color = run.phases && runs.length === 1 ? phaseMarker(run.phases[shown.place]).color : runColour(view, k);
    const name = plain(short(runs.length > 1 ? each.name : `bus ${bus}`, 30));
    fills.push(...bandOf(each, value, error, color, runs.length > 1 ? `, ${name}` : ""));
    const line = color === INK ? { color, width: 1.5, dash: "4px,3px" } : { color, width: 2.5 };
    const spread = (t) => (known(error(t)) ? ` ± ${fixed(BAND * error(t), 4)}` : "");
    lines.push(...series(each, value, name, line, (t) => `${spread(t)}<br>${periodTip(each, t)}`));
  });
  keepLinesLarge(layout, lines, fills);
  const rated = runs.filter((each) => each === run || each.periods.some(isFlagged) || each.comparison);
  byId("line-title").textContent = `${title} at bus ${bus}`;
  return drawOverTime("line", shown, [...fills, ...lines, ...qualityStrip("line", rated, layout)], layout);
}
