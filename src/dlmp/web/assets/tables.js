// What is said in words and tables.

const MEANINGS = {
  energy: ["Energy", "The price at the substation"],
  loss: ["Losses", "What more load here adds to them"],
  congestion: ["Congestion", "The limits of lines and the substation"],
  voltage: ["Voltage", "The limits of voltages"],
};

// A network file has no time, so its clearing starts at zero.
const dated = (run, t, zone = "") => (run.times[0] ? clock(run.times[t]) + zone : `period ${t + 1}`);

const stateBadge = (state) =>
  state && badge(state === "broken" ? "fallback" : "unstated", state);

const tally = (periods) =>
  Object.keys(QUALITY).flatMap((quality) => {
    const count = periods.filter((period) => period.quality === quality).length;
    return count ? [" ", badge(quality, `${count} ${quality}`)] : [];
  });

// A quality is fixed at the clearing, so it knows nothing of a switching that came after.
function laterSwitching(run, t) {
  const [cleared, end] = [run.times[Math.min(t, run.last)], run.times[t] + run.length];
  return run.events.find(({ kind, time }) => kind === "switching" && cleared <= Date.parse(time) && Date.parse(time) < end);
}

// A line's name is not broken at its hyphen.
const limitCell = (limit) =>
  element("span", {}, `${limitWords(limit)[0]} `, element("span", { className: "name" }, limitPlace(limit)));

function showVerdict({ run, t, place, bus }) {
  const period = run.periods[t];
  const price = cell(run.prices, "price_p", t, place);
  const switching = laterSwitching(run, t);
  const verdict = tinted(byId("verdict"), switching && !isFlagged(period) ? "degraded" : period.quality);
  verdict.className = isFlagged(period) ? "flagged" : "";
  const latest = run.periods[run.last];
  verdict.replaceChildren(
    badge(period.quality),
    " ",
    strong(`${dated(run, t, " UTC")}, ${period.binding ? "binding" : "advisory"}.`),
    known(price) ? ` Bus ${bus}: ${fixed(price)} per MWh.` : strong(` Bus ${bus} has no price.`),
    ...(period.reason ? [strong(" Reason: "), `${period.reason}.`] : []),
    switching ? strong(` The network was switched at ${clock(switching.time)}, after this price was set.`) : "",
    t !== run.last && isFlagged(latest) ? ` The latest binding period is ${latest.quality}.` : "",
  );
}

function showFlags({ run }, choose) {
  const ahead = run.periods.filter((period) => !period.binding);
  byId("tally").replaceChildren(
    "Binding periods:",
    ...tally(run.periods.filter((period) => period.binding)),
    ...(ahead.length ? ["\u2003Advisory:", ...tally(ahead)] : []),
    run.cut ? "\u2003Earlier periods are not shown." : "",
  );
  const rows = spells(run, (period) => `${period.binding} ${period.quality} ${period.reason}`)
    .filter(({ period }) => isFlagged(period))
    .sort((a, b) => b.period.binding - a.period.binding || (a.period.binding ? b.first - a.first : a.first - b.first))
    .map(({ first, last, period }) => [
      element("button", { onclick: () => choose({ time: run.times[first] }) }, element("time", {}, dated(run, first))),
      `${last - first + 1}${period.binding ? "" : " advisory"}`,
      badge(period.quality),
      period.reason,
    ]);
  fillTable("flagged", ["Flagged from", "#Periods", "Quality", "Reason"], rows);
}

function showWhy({ run, t, place, bus, siblings }) {
  byId("why-title").textContent = `Why this price: bus ${bus}, ${dated(run, t)}`;
  const value = (column) => cell(run.prices, column, t, place);
  const band = (column) => {
    const error = value(`${column}_se`);
    if (!known(error)) return "Its uncertainty is not known";
    const edges = [-1, 1].map((sign) => fixed(value(column) + sign * BAND * error, 4));
    return `90 % band: ${edges.join(" to ")}`;
  };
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
      .map((column) => [column, ...values(column), "A further column, in its own unit"]),
  ];
  const priced = known(value("price_p"));
  fillTable("parts", ["Part", ...heads, ""], priced ? rows : [], "This bus has no price in this period.");

  const states = limitStates(run, t);
  const binding = states
    .filter(({ state }) => state)
    .sort((a, b) => Math.abs(b.shadow) - Math.abs(a.shadow))
    .map(({ limit, value, shadow, state }) => {
      const unit = limitWords(limit)[1];
      const upper = hasCost(limit, shadow) ? shadow > 0 : value > (limit.upper ?? Infinity);
      // A whole p.u. or radian more is beyond all meaning.
      const step = ["voltage", "angle"].includes(limit.kind) ? 0.01 : 1;
      return [
        limitCell(limit),
        `${fixed(value, 4)} ${unit}`,
        `${upper ? "≤" : "≥"} ${fixed(upper ? limit.upper : limit.lower, 4)}`,
        `${fixed(Math.abs(shadow) * step, unit === "A" ? 4 : 2)} per ${step === 1 ? "" : `${step} `}${unit}`,
        stateBadge(state),
      ];
    });
  const none = states.length ? "No limit binds." : "Nothing is known of limits in this period.";
  fillTable("binding", ["Quantity", "#Value", "#Limit", "#Cost an hour", ""], binding, none);
  byId("binding-note").hidden = !binding.length;
}

function showScores({ view }) {
  byId("comparison-title").textContent = `Compared with ${view.runs[view.reference].name}`;
  const percent = (value, digits) => (known(value) ? `${fixed(value, digits)} %` : "–");
  const rows = view.runs
    .filter((run) => run.comparison)
    .map(({ name, periods, comparison: found }) => [
      name,
      element("span", {}, ...tally(periods.filter((period) => period.binding))),
      `${fixed(found.prices, 0)} of ${fixed(found.prices + found.unpriced, 0)}`,
      percent(found.mean_percent, 3),
      fixed(found.mean, 4),
      fixed(found.worst, 4),
      fixed(found.worst_good, 4),
      percent(found.in_band_percent, 0),
    ]);
  const headings = ["#Prices", "#Mean", "#Mean, per MWh", "#Worst, per MWh", "#Worst if good, per MWh", "#In the 90 % band"];
  fillTable("scores", ["Run", "Binding periods", ...headings], rows);
}

function showSetpoints({ run, t }) {
  const columns = Object.keys(run.dispatch);
  const rows = run.participants.map(({ id, kind, bus, legs }, k) => [
    id,
    kind.replace("_", " "),
    legs ? `${bus} (${legs.join(", ")})` : bus,
    ...columns.map((column) => fixed(cell(run.dispatch, column, t, k), 4)),
  ]);
  fillTable("setpoints", ["Participant", "Kind", "Bus", ...columns.map((name) => `#${name}`)], rows);
}

function showFlows({ run, t, phase }) {
  const rows = limitStates(run, t)
    .filter(({ limit }) => limit.kind !== "voltage" && onPhase(limit, phase))
    .sort((a, b) => Boolean(b.state) - Boolean(a.state) || b.loading - a.loading)
    .map(({ limit, value, loading, state }) => [
      limitCell(limit),
      `${fixed(value, 3)} ${limitWords(limit)[1]}`,
      !known(limit.lower) ? `≤ ${fixed(limit.upper, 3)}`
      : !known(limit.upper) ? `≥ ${fixed(limit.lower, 3)}`
      : limit.lower === -limit.upper ? `± ${fixed(limit.upper, 3)}`
      : `${fixed(limit.lower, 3)} to ${fixed(limit.upper, 3)}`,
      known(loading) ? `${fixed(loading, 0)} %` : "–",
      stateBadge(state),
    ]);
  const none = "No flows are known for this period.";
  fillTable("flows", ["Quantity", "#Value", "#Limit", "#Loading", ""], rows, none);
}

function showBenefit({ notes, summary, accounts, limits }) {
  const ways = ["market", "flat", "curtailed"];
  const against = (row, word, digits) => ways.slice(1).map((way) => fixed(row[`${word}_on_${way}`], digits));
  const figures = summary.map((row) => {
    const digits = row.figure.endsWith("_mwh") ? 3 : 2;
    return [row.meaning, row.basis, ...ways.map((way) => fixed(row[way], digits)), ...against(row, "saved", digits)];
  });
  const names = ["#Market", "#Flat price", "#With curtailment"];
  fillTable("benefit-summary", ["Figure", "Basis", ...names, "#Saved on flat", "#On curtailment"], figures);
  byId("benefit-notes").replaceChildren(...notes.map(note));
  byId("benefit-detail").hidden = !summary.length;
  const gains = accounts.map((row) => [row.kind, row.account, ...against(row, "gain", 2)]);
  fillTable("benefit-accounts", ["Kind", "Account", "#On flat", "#On curtailment"], gains);
  const rents = limits.map((row) => {
    const step = ["p.u.", "rad"].includes(row.unit) ? 0.01 : 1;
    const worth = `${fixed(row.worth * step)} per ${step === 1 ? "" : `${step} `}${row.unit}`;
    return [row.limit, fixed(row.rent), worth, fixed(row.binding_hours), ...ways.map((way) => fixed(row[`hours_over_${way}`]))];
  });
  const headings = ["Limit", "#Rent", "#Worth", "#Hours binding", "#Hours over: market", "#flat", "#curtailment"];
  fillTable("benefit-limits", headings, rents, "No limit binds or is passed.");
}

function showDevices(run, live) {
  const unsound = run.devices.filter(({ fault }) => fault);
  const sound = run.devices.filter(({ fault }) => fault === "");
  const unknown = run.devices.filter(({ fault }) => !known(fault));
  byId("health").replaceChildren(
    `${live ? "Now" : "At the end"}: ${sound.length} of ${counted(run.devices.length, "device")} sound`,
    unknown.length ? `, and ${unknown.length} not judged before the first clearing.` : ".",
  );
  const chip = (className) => ({ id, place, fault }) =>
    element("li", { className, title: place }, fault ? `${id} at ${place}: ${fault}` : id);
  byId("chips").replaceChildren(
    ...unsound.map(chip("unsound")),
    ...unknown.map(chip("unknown")),
    ...sound.map(chip("")),
  );
  const rows = run.devices
    .flatMap((device) => device.spells.map((spell) => ({ ...device, ...spell })))
    .sort((a, b) => Date.parse(b.last) - Date.parse(a.last))
    .map(({ id, place, first, last, reason }) => [id, place, when(first), when(last), reason]);
  fillTable("spells", ["Device", "Place", "Unsound from clearing", "To clearing", "Fault"], rows);
}

function showEvents(run) {
  const rows = run.events.map(({ time, kind, message }) => [when(time), kind, message]).reverse();
  fillTable("log", ["Time, UTC", "Kind", "What happened"], rows, "Nothing has happened.");
}
