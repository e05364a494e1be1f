// The views that are mostly tables: the benefit, the calibration, other runs, devices and events.

const WAYS = ["market", "flat", "curtailed"];
// The daemon works the benefit out on request, since that clears each period again.
const worked = { benefit: null, state: "This clears the last 96 periods again, which takes the daemon some time.", busy: false };

async function workOutBenefit() {
  if (worked.busy) return;
  Object.assign(worked, { busy: true, state: "Working it out…" });
  redraw();
  try {
    worked.benefit = await ask("api/benefit", true);
    worked.state = `Of up to 96 periods, as worked out at ${clock(Date.now())} UTC.`;
  } catch (error) {
    worked.state = `It could not be worked out (${error.message}).`;
  }
  worked.busy = false;
  redraw();
}

function showBenefit({ run }) {
  const { notes = [], summary = [], accounts = [], limits = [] } = (live ? worked.benefit : run.benefit) ?? {};
  byId("benefit-ask").hidden = !live;
  byId("benefit-state").textContent = worked.state;
  const [cost, over] = ["cost", "hours_over"].map((name) => summary.find(({ figure }) => figure === name));
  const saved = (way) => `${fixed(Math.abs(cost[`saved_on_${way}`]))} ${cost[`saved_on_${way}`] < 0 ? "more" : "less"}`;
  const hours = known(over?.flat) ? `, with ${fixed(over.market)} hours over a limit in place of ${fixed(over.flat)}` : "";
  const curtailed = known(cost?.saved_on_curtailed) ? ` It costs ${saved("curtailed")} than a flat price with curtailment.` : "";
  byId("benefit-answer").textContent = known(cost?.saved_on_flat) ? `The market costs ${saved("flat")} than a flat price${hours}.${curtailed}` : "";
  const against = (row, word, digits) => WAYS.slice(1).map((way) => fixed(row[`${word}_on_${way}`], digits));
  const figures = summary.map((row) => {
    const digits = row.figure.endsWith("_mwh") ? 3 : 2;
    return [row.meaning, row.basis, ...WAYS.map((way) => fixed(row[way], digits)), ...against(row, "saved", digits)];
  });
  const names = ["#Market", "#Flat price", "#With curtailment"];
  fillTable("benefit-summary", ["Figure", "Basis", ...names, "#Saved on flat", "#Saved on curtailment"], figures);
  put(byId("benefit-notes"), ...notes.map(note));
  byId("benefit-detail").hidden = !summary.length;
  const gains = accounts.map((row) => [row.account, row.kind, ...against(row, "gain", 2)]);
  fillTable("benefit-accounts", ["Account", "Kind", "#On flat", "#On curtailment"], gains);
  // A line's two ends are eased together. Its hours are those of the end that had more.
  const rents = [...grouped(limits, (row) => row.limit.replace(/, far end$/, ""))].map(([name, ends]) => {
    const all = (key) => ends.map((row) => row[key]).filter(known);
    const times = ["binding_hours", ...WAYS.map((way) => `hours_over_${way}`)].map((key) => fixed(all(key).length ? most(all(key)) : null));
    return [name, fixed(sum(all("rent"))), perUnit(sum(all("worth")), ends[0].unit), ...times];
  });
  const headings = ["Limit", "#Rent", "#Worth", "#Hours binding", "#Hours over: market", "#Over: flat", "#Over: curtailment"];
  fillTable("benefit-limits", headings, rents, "No limit binds or is passed.");
}

async function showFindings({ run, t }) {
  const detail = await detailOf(run, t);
  const findings = detail?.findings;
  byId("findings-title").textContent = `What the measurements say of the network file, ${dated(run, Math.min(t, run.last))}`;
  byId("findings-note").textContent = findings
    ? "The prices already allow for these. Small differences are corrected too, but not listed. The command dlmp calibrate writes the corrections to a file."
    : lacking(run, detail, "No calibration was made for this period.");
  const rows = (findings ?? []).map(({ kind, element: name, found, evidence }) => [`${capital(name)} ${found}`, kind, capital(evidence)]);
  fillTable("findings", ["Finding", "Kind", "Evidence"], rows, findings ? "Nothing is clearly wrong with the file." : "", { cards: true });
}

function showComparison(shown) {
  const { view, run } = shown;
  const compared = view.runs.filter((each) => each.comparison);
  const { periods, nodes, prices } = compared[0].comparison;
  byId("comparison-title").textContent = `Compared with ${view.runs[view.reference].name}`;
  byId("shared").textContent =
    `Every run is scored on the same ${counted(prices, "price")}, which all of them have: ` +
    `${counted(periods, "period")} and ${run.phases ? counted(nodes, "node") : counted(nodes, "bus", "buses")}. The best is first.`;
  const percent = (value, digits) => (known(value) ? `${fixed(value, digits)} %` : "–");
  const rows = compared
    .sort((a, b) => a.comparison.mean - b.comparison.mean)
    .map(({ name, periods: own, comparison: found }) => [
      name,
      element("span", {}, ...tally(own.filter((_, t) => known(found.by_period[t])))),
      percent(found.mean_percent, 3),
      fixed(found.mean, 4),
      fixed(found.worst, 4),
      fixed(found.worst_good, 4),
      percent(found.in_band_percent, 0),
      fixed(found.unshared, 0),
      fixed(found.unpriced, 0),
    ]);
  const headings = ["#Mean", "#Mean, per MWh", "#Worst, per MWh", "#Worst if good", "#In the 90 % band", "#Prices not shared", "#Prices it lacks"];
  fillTable("scores", ["Run", "Shared periods", ...headings], rows);
  byId("errors-figure").hidden = run.times.length < 2;
  return run.times.length > 1 && drawErrors(shown);
}

function showDevices(run) {
  const unsound = run.devices.filter(({ fault }) => fault);
  const sound = run.devices.filter(({ fault }) => fault === "");
  const unknown = run.devices.filter(({ fault }) => !known(fault));
  const current = live && !daemon.gone && !anchor;
  byId("devices").hidden = !run.devices.length;
  byId("health").textContent =
    `${current ? "Now" : "At the end of what is shown"}: ${sound.length} of ${counted(run.devices.length, "device")} sound` +
    (unknown.length ? `, and ${unknown.length} not judged before the first clearing.` : ".");
  const chip = (className) => ({ id, place, fault }) =>
    element("li", { className, title: place }, fault ? `${id} at ${place}: ${fault}` : id);
  put(byId("chips"), ...unsound.map(chip("unsound")), ...unknown.map(chip("unknown")), ...sound.map(chip(daemon.gone ? "unknown" : "")));
  const rows = run.devices
    .flatMap((device) => device.spells.map((spell) => ({ ...device, ...spell })))
    .sort((a, b) => Date.parse(b.last) - Date.parse(a.last))
    .map(({ id, place, first, last, reason }) => [id, place, when(first), when(last), reason]);
  fillTable("spells", ["Device", "Place", "Unsound from clearing", "To clearing", "Fault"], rows);
}

function showEvents({ run }) {
  showDevices(run);
  const fill = (id, events, otherwise) => {
    const rows = events.map(({ time, kind, message }) => [when(time), kind, message]).reverse();
    fillTable(id, ["Time, UTC", "Kind", ""], rows, otherwise, { cards: true });
  };
  // Old events are not kept for ever, so an empty list speaks only of the periods that are shown.
  fill("log", run.events, `No event is recorded${isCleared(run) ? ` since ${clock(run.times[0] - run.length)} UTC` : ""}.`);
  byId("earlier-part").hidden = !run.earlier_events;
  fill("earlier", run.earlier_events ?? []);
}
