// The views, and the market's state above them all.

const SPANS = [24, 96, 672];
const MOST_OFFERED = 50;
const isCleared = (run) => run.times.length > 0;
// Each has its name, what draws it, the controls that it reads, and whether a cleared run has it.
const VIEWS = {
  overview: ["Overview", showOverview, ["phase"], () => true],
  prices: ["Prices", showPrices, ["bus", "phase", "column"], () => true],
  feeder: ["Feeder", showFeeder, ["bus", "phase", "column"], (run) => isServed(run) || run.details?.diagrams.length],
  node: ["Node", showNode, ["bus", "column"], () => true],
  dispatch: ["Dispatch", showDispatch, [], (run) => run.participants.length],
  participant: ["Participant", showParticipant, ["participant"], (run) => run.participants.length],
  grid: ["Voltages and flows", showGrid, ["bus", "phase"], (run) => run.grid.value || run.devices.length],
  benefit: ["Benefit", showBenefit, [], (run) => isServed(run) || run.benefit],
  calibration: ["Calibration", showFindings, [], (run) => run.model === "calibrated" || run.details?.periods.some(({ findings }) => findings)],
  comparison: ["Comparison", showComparison, [], (_, view) => view.runs.some((each) => each.comparison)],
  events: ["Devices and events", showEvents, [], (run) => run.devices.length || run.events.length || run.earlier_events],
};

function viewsOf(run, view) {
  return isCleared(run) ? Object.keys(VIEWS).filter((name) => VIEWS[name][3](run, view)) : ["events"];
}

function showHeader(run, names, name) {
  byId("title").textContent = run.market || run.name;
  byId("about").textContent = [
    run.model && `model ${run.model}`,
    run.policy && `policy ${run.policy}`,
    run.what_if && `what-if: ${run.what_if.join("; ")}`,
    counted(new Set(run.buses).size, "bus", "buses"),
    run.phases && `${counted(run.nodes.length, "node")}, named bus.phase`,
    `${run.period_minutes}-minute periods`,
    run.undated ? "undated" : "times in UTC",
  ].filter(Boolean).join(" · ");
  const links = names.map((each) => Object.assign(link(VIEWS[each][0], { view: each }), { ariaCurrent: each === name ? "page" : null }));
  put(byId("nav"), ...links);
  for (const each of Object.keys(VIEWS)) byId(`view-${each}`).hidden = each !== name;
  byId("waiting").hidden = isCleared(run);
  byId("controls").hidden = !isCleared(run);
}

function offer(id, options, chosen) {
  const select = byId(id);
  const key = JSON.stringify(options);
  // Replacing the options would close a list that is open.
  if (select.offered !== key) {
    select.replaceChildren(...options.map(([value, text = ""]) => element("option", { value }, text)));
  }
  select.offered = key;
  if (known(chosen) && select.value !== String(chosen)) select.value = chosen;
}

function showControls({ view, run, t, bus, phase, column, unit }, wanted) {
  const hours = (periods) => `${Number(((periods * run.period_minutes) / 60).toFixed(2))} h`;
  const phases = [...new Set(run.phases)].filter(Boolean).sort();
  offer("run", view.runs.map(({ name }) => [name, name]), run.name);
  offer("participant", run.participants.map(({ id }) => [id, id]), run.participants[unit]?.id);
  offer("phase", [["", "all"], ...phases.map((name) => [name, name])], phase);
  offer("column", Object.keys(run.prices).map((name) => [name, columnWords(name)[0]]), column);
  offer("span", SPANS.map((periods) => [periods, hours(periods)]), choice.history);
  const shown = {
    run: view.runs.length > 1,
    ...Object.fromEntries(["bus", "participant", "column"].map((id) => [id, wanted.includes(id)])),
    phase: wanted.includes("phase") && phases.length > 0,
    span: live,
    period: run.times.length > 1,
  };
  for (const [id, there] of Object.entries(shown)) byId(`${id}-label`).hidden = !there;
  byId("controls").hidden = !Object.values(shown).some(Boolean);
  Object.assign(byId("period"), { max: run.times.length - 1, value: t, ariaValueText: dated(run, t) });
  byId("period").oninput = ({ target }) => choose(periodChoice(run, Number(target.value)), false);

  // Thousands of buses are typed, not picked. An update leaves a name that is half typed.
  const input = byId("bus");
  const matching = (text) => run.nodes.filter((node) => node.toLowerCase().includes(text.toLowerCase()));
  const suggest = (text) => offer("buses", matching(text).slice(0, MOST_OFFERED).map((node) => [node]));
  if (document.activeElement !== input || input.stated !== bus) input.value = bus;
  input.stated = bus;
  input.onfocus = () => (input.select(), suggest(""));
  input.oninput = () => suggest(input.value.trim());
  input.onblur = () => (input.value = input.stated);
  input.onchange = () => {
    const text = input.value.trim().toLowerCase();
    const named = [run.nodes, run.buses].map((names) => names.findIndex((name) => name.toLowerCase() === text));
    const node = run.places.has(input.value) ? input.value : run.nodes[named.find((k) => k >= 0)];
    if (text) choose({ node: node ?? input.value });
  };
}

// A quality is fixed at the clearing, so it knows nothing of a switching that came after.
function laterSwitching(run, t) {
  const [cleared, end] = [run.times[Math.min(t, run.last)], run.times[t] + run.length];
  return run.events.find(({ kind, time }) => kind === "switching" && cleared <= Date.parse(time) && Date.parse(time) < end);
}

function showShadow(run, t) {
  const count = run.periods.filter(({ shadow, binding }) => shadow && binding).length;
  const [head, rest] =
    daemon.shadow && (run.periods[t]?.shadow ?? true) ? ["Shadow mode.", "Prices are for information: no setpoint is sent, and nothing is billed."]
    : run.periods[t]?.shadow ? ["Shadow mode.", "In this period no setpoint was sent, and nothing is billed."]
    : daemon.shadow ? ["Shadow mode now.", "This period was cleared before it began."]
    : count ? [`${counted(count, "other period")} ran in shadow mode,`, "with no setpoint sent and nothing billed."]
    : [];
  byId("shadow").hidden = !head;
  if (head) put(byId("shadow"), strong(head), ` ${rest}`);
}

function showStatus({ run, t, place, bus, astray }, ofBus) {
  const [period, latest] = [run.periods[t], run.periods[run.last]];
  // The last quality that was heard of says nothing of a market that has stopped.
  const stale = daemon.gone ? "not connected" : daemon.troubles.length ? "not ready" : "";
  const flag = stale || (latest && isFlagged(latest) && latest.quality);
  document.title = `${flag ? `${flag}: ` : ""}${daemon.shadow ? "shadow: " : ""}${run.market || run.name} · dlmp`;
  showShadow(run, t);
  byId("verdict").hidden = !period;
  byId("held").hidden = !period || (!astray && !choice.period);
  if (!period) return;
  const price = cell(run.prices, "price_p", t, place);
  const switching = laterSwitching(run, t);
  const verdict = tinted(byId("verdict"), isFlagged(period) ? period.quality : stale ? "unstated" : switching ? "degraded" : period.quality);
  verdict.className = isFlagged(period) ? "flagged" : "";
  put(
    verdict,
    stale ? badge("unstated", `${stale}: was ${period.quality}`) : badge(period.quality),
    " ",
    strong(`${capital(dated(run, t, " UTC"))}, ${period.binding ? "binding" : "advisory"}.`),
    !ofBus ? "" : known(price) ? ` Bus ${bus}: ${fixed(price)} per MWh.` : strong(` Bus ${bus} has no price.`),
    switching ? strong(` The network was switched at ${clock(switching.time)}, after this price was set.`) : "",
    t !== run.last && isFlagged(latest) && !anchor ? ` The latest binding period is ${latest.quality}.` : "",
    ...(period.reason ? [strong(" Reason: "), `${period.reason}.`] : []),
  );
  const held = !choice.period ? "" : live ? "You chose this period, so the page is not following the market." : `The last binding period is ${dated(run, run.last)}.`;
  byId("held-text").textContent = [astray, held].filter(Boolean).join(" ");
  byId("latest").hidden = !choice.period;
  byId("latest").textContent = live ? "Follow the market" : "Go there";
}
