// Every participant's setpoints, and one participant's price and earnings.

const DIVERGING = [[0, "#b35806"], [0.25, "#f1a340"], [0.5, "#ffffff"], [0.75, "#6aa5d8"], [1, "#0d4a94"]];
const SETTLED = [
  ["scheduled", "Energy as scheduled"],
  ["deviation", "Deviations from that"],
  ["reactive", "Reactive energy"],
  ["penalty", "Penalties"],
  ["services", "Services and uplift"],
];

// A network file's own generators are not configured, so only a clearing's inputs place them.
const hostOf = (unit, detail) => unit.bus || (detail?.hosts.get(unit.id) ?? "");
const placeWords = (unit, detail) => hostOf(unit, detail) + (unit.legs ? ` (${unit.legs.join(", ")})` : "");

// A column of the prices as one participant has it: its own if it is by phase, or else its bus's.
function ownPrice(run, k, detail) {
  const unit = run.participants[k];
  const bus = hostOf(unit, detail);
  const places = (unit.legs ?? [""]).flatMap((leg) =>
    (run.places.has(nodeLabel(bus, leg)) ? [leg] : [...leg]).map((phase) => run.places.get(nodeLabel(bus, phase))));
  return (column, t) => {
    const own = cell(run.dispatch, column, t, k);
    // Between phases, a price is no mean of those to ground. Their error does give its size.
    if (known(own) || (places.length !== (unit.legs?.length ?? 1) && !column.endsWith("_se"))) return own;
    const values = places.map((place) => cell(run.prices, column, t, place));
    return values.length && values.every(known) ? sum(values) / values.length : null;
  };
}

async function showDispatch(shown) {
  const { run, t } = shown;
  const detail = await detailOf(run, t);
  const columns = ["p_mw", "q_mvar", "energy_mwh"].filter((column) => run.dispatch[column]);
  const rows = run.participants.map((unit, k) => () => [
    link(unit.id, { view: "participant", participant: unit.id }),
    unit.kind.replace("_", " "),
    placeWords(unit, detail),
    ...columns.map((column) => fixed(cell(run.dispatch, column, t, k), 4)),
    fixed(ownPrice(run, k, detail)("price_p", t)),
  ]);
  const headings = columns.map((column) => `#${columnWords(column).join(", ")}`);
  fillTable("setpoints", ["Participant", "Kind", "Bus", ...headings, "#Price, per MWh"], rows);
  return Promise.all([
    drawPower(shown),
    drawEnergy(shown, "stored", (kind) => kind !== "flexible_load"),
    drawEnergy(shown, "owed", (kind) => kind === "flexible_load"),
  ]);
}

async function showParticipant(shown) {
  const { run, t, unit: k } = shown;
  const [unit, detail] = [run.participants[k], await detailOf(run, t)];
  const [price, own] = [ownPrice(run, k, detail), (column, period) => cell(run.dispatch, column, period, k)];
  const where = hostOf(unit, detail) && ` at bus ${placeWords(unit, detail)}`;
  byId("unit-title").textContent = `${unit.id}${unit.kind && `, ${unit.kind.replace("_", " ")}`}${where}`;
  const rows = Object.keys(run.dispatch)
    .filter((column) => known(own(column, t)) && !["price_p", "price_q"].includes(column))
    .map((column) => [columnWords(column)[0], fixed(own(column, t), 4), columnWords(column)[1]]);
  if (!known(own("p_mw", t))) rows.push(["Setpoint", "–", "It has none in this period"]);
  for (const column of ["price_p", "price_q"].filter((each) => known(price(each, t)))) {
    const [name, words] = columnWords(column);
    rows.push([name, fixed(price(column, t), 4), `${words}. ${bandWords(price(column, t), price(`${column}_se`, t))}`]);
  }
  fillTable("unit-now", [dated(run, t), "#Value", ""], rows);
  showEarnings(shown, price, own);
  showSettled(unit, await earningsOf(run));
  byId("unit-history").hidden = run.times.length < 2;
  if (run.times.length < 2) return null;

  const [power, prices] = [timeLayout(shown, 280, "MW and MVAr"), timeLayout(shown, 300, "per MWh")];
  for (const layout of [power, prices]) Object.assign(layout, { uirevision: unit.id, hovermode: "x", showlegend: true });
  power.yaxis.rangemode = "tozero";
  const setpoints = [["q_mvar", "reactive, MVAr", 1, 1], ["p_mw", "active, MW", 0, 2.5]].flatMap(([column, name, colour, width]) =>
    series(run, (period) => own(column, period), name, { color: PALETTE[colour], width }));
  const [value, error] = ["price_p", "price_p_se"].map((column) => (period) => price(column, period));
  const line = series(run, value, "price", { color: PALETTE[0], width: 2.5 }, (period) => `<br>${periodTip(run, period)}`);
  const band = bandOf(run, value, error, PALETTE[0]);
  keepLinesLarge(prices, line, band);
  return Promise.all([
    drawOverTime("unit-power", shown, [...setpoints, ...qualityStrip("unit-power", [run], power)], power),
    drawOverTime("unit-price", shown, [...band, ...line, ...qualityStrip("unit-price", [run], prices)], prices),
  ]);
}

function showEarnings({ run, t }, price, own) {
  const hours = run.period_minutes / 60;
  const payments = Object.keys(run.dispatch).filter((column) => column.startsWith("payment_"));
  const earned = (k) => own("p_mw", k) * price("price_p", k) + own("q_mvar", k) * price("price_q", k) + sum(payments.map((column) => own(column, k)));
  const where = (wanted) => run.periods.map((_, k) => k).filter((k) => wanted(run.periods[k], k));
  const rows = [
    ["This period", where((_, k) => k === t)],
    ["Binding periods", where(({ binding, shadow }) => binding && !shadow)],
    ["In shadow mode: never billed", where(({ binding, shadow }) => binding && shadow)],
    ["Advisory periods", where(({ binding }) => !binding)],
  ]
    .map(([name, periods]) => [name, periods.filter((k) => known(own("p_mw", k)) && known(price("price_p", k)))])
    .filter(([, periods], k) => periods.length && !(k && run.times.length === 1))
    .map(([name, periods]) => [name, fixed(periods.length, 0), fixed(hours * sum(periods.map((k) => own("p_mw", k))), 3), fixed(hours * sum(periods.map(earned)))]);
  fillTable("earnings", ["", "#Periods", "#MWh", "#Earns"], rows, "It has no setpoint with a price.", { cards: false });
}

function showSettled(unit, earnings) {
  byId("settled-part").hidden = !earnings;
  if (!earnings) return;
  const own = earnings.statements.find(({ account }) => account === unit.id);
  const rows = own ? [...SETTLED.map(([key, name]) => [name, fixed(Number(own[key]))]), [strong("Total"), strong(fixed(Number(own.total)))]] : [];
  fillTable("settled", [own ? `For ${fixed(Number(own.metered_mwh), 3)} MWh` : "", "#Earns"], rows, earnings.statements.length ? "It has no account." : "");
  const guessed = Number(own?.estimated) ? [`Its setpoint stands in for a reading in ${counted(Number(own.estimated), "period")}.`] : [];
  put(byId("settled-notes"), ...[...earnings.notes, ...guessed].map(note));
}

function drawPower(shown) {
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
  return drawOverTime("power", shown, [trace, ...qualityStrip("power", [run], layout)], layout);
}

function drawEnergy(shown, id, wanted) {
  const { run } = shown;
  const places = run.participants
    .map((_, k) => k)
    .filter((k) => wanted(run.participants[k].kind))
    .filter((k) => run.dispatch.energy_mwh?.some((row) => known(row[k])));
  byId(`${id}-figure`).hidden = !places.length || run.times.length < 2;
  if (byId(`${id}-figure`).hidden) return null;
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
      hovertemplate: `${plain(name)}: <b>%{y:.4f}</b> MWh${run.undated ? "" : "<br>%{x}"}<extra></extra>`,
    };
  });
  return draw(id, traces, layout);
}
