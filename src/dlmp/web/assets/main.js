// The viewer's choices, and following the daemon. A report is the same page with its data inside.

const POLL_MS = 1000;
const PATIENCE_MS = 20_000;
const SPANS = [24, 96, 672];
const live = !byId("data");
// With no time chosen, the page follows the latest binding period.
const choice = { run: 0, bus: null, phase: "", column: "price_p", time: null, periods: 96 };
let view = null;
let drawing = Promise.resolve();
let waiting = false;

function choose(change) {
  Object.assign(choice, change);
  if (waiting) return;
  waiting = true;
  document.body.ariaBusy = "true";
  drawing = drawing
    .then(() => new Promise((resolve) => setTimeout(resolve)))
    .then(() => {
      waiting = false;
      return render();
    })
    .catch((error) => {
      console.error(error);
      alarm("The page failed to draw, so what it shows may be out of date. Load it again.");
    })
    .then(() => {
      document.body.ariaBusy = String(waiting);
    });
}

function alarm(text) {
  byId("alarm").hidden = !text;
  if (byId("alarm").textContent !== text) byId("alarm").textContent = text;
}

function load(next) {
  view = next;
  view.runs.forEach(prepare);
  choose({});
}

// The bus whose price strays furthest from the substation's has most to explain.
function strikingBus(run) {
  const rows = run.prices.price_p.filter((_, t) => run.periods[t].binding);
  const strays = run.nodes.map((_, k) =>
    rows.reduce((sum, row) => sum + (known(row[k]) ? Math.abs(row[k] - (row[0] ?? 0)) : 0), 0),
  );
  return run.nodes[strays.indexOf(most(strays))];
}

function offer(id, options, chosen) {
  const select = byId(id);
  const key = JSON.stringify(options);
  // Replacing the options would close a list that is open.
  if (select.offered !== key) {
    select.replaceChildren(...options.map(([value, text]) => element("option", { value }, text)));
  }
  select.offered = key;
  if (select.value !== String(chosen)) select.value = chosen;
}

function showControls({ run, t, bus, phase, column }) {
  const hours = (periods) => `${Number(((periods * run.period_minutes) / 60).toFixed(2))} h`;
  offer("run", view.runs.map(({ name }, k) => [k, name]), view.runs.indexOf(run));
  offer("bus", run.nodes.map((name) => [name, name]), bus);
  const phases = [...new Set(run.phases)].filter(Boolean).sort();
  offer("phase", [["", "all"], ...phases.map((name) => [name, name])], phase);
  byId("phase-label").hidden = !phases.length;
  offer("column", Object.keys(run.prices).map((name) => [name, columnWords(name)[0]]), column);
  offer("span", SPANS.map((periods) => [periods, hours(periods)]), choice.periods);
  byId("run-label").hidden = view.runs.length < 2;
  byId("span-label").hidden = !live;
  byId("period-label").hidden = byId("latest").hidden = run.times.length < 2;
  Object.assign(byId("period"), { max: run.times.length - 1, value: t, ariaValueText: clock(run.times[t]) });
  byId("period").oninput = ({ target }) => choose({ time: run.times[target.value] });
  byId("latest").disabled = !known(choice.time);
}

function render() {
  const run = view.runs[choice.run] ?? view.runs[0];
  const cleared = run.times.length > 0;
  const voltages = run.limits.filter(({ kind }) => kind === "voltage").length;
  const history = run.times.length > 1;
  const parts = {
    history,
    "snapshot-figure": !history,
    "errors-figure": history,
    waiting: !cleared,
    controls: cleared,
    verdict: cleared,
    prices: cleared,
    why: cleared,
    comparison: cleared && view.runs.some((each) => each.comparison),
    dispatch: cleared && run.participants.length > 0,
    limits: Boolean(run.grid.value),
    "profile-figure": voltages > 0,
    "voltage-figure": voltages > 0 && history,
    "flows-figure": run.limits.some((limit) => limit.kind !== "voltage" && !isBalance(limit)),
    benefit: Boolean(run.benefit),
    devices: run.devices.length > 0,
    events: run.devices.length + run.events.length > 0,
  };
  for (const [id, wanted] of Object.entries(parts)) byId(id).hidden = !wanted;
  const flag = cleared && isFlagged(run.periods[run.last]) ? `${run.periods[run.last].quality}: ` : "";
  byId("title").textContent = run.market || run.name;
  document.title = `${flag}${run.market || run.name} · dlmp`;
  const shadow = run.periods.filter((period) => period.shadow && period.binding).length;
  byId("about").textContent = [
    run.model && `model ${run.model}`,
    run.policy && `policy ${run.policy}`,
    run.what_if && `what-if: ${run.what_if.join("; ")}`,
    shadow && `${counted(shadow, "period")} in shadow mode: no setpoint sent, nothing billed`,
    counted(new Set(run.buses).size, "bus", "buses"),
    run.phases && `${counted(run.nodes.length, "node")}, named bus.phase`,
    `${run.period_minutes}-minute periods`,
    "times in UTC",
  ].filter(Boolean).join(" · ");
  showDevices(run, live);
  showEvents(run);
  if (run.benefit) showBenefit(run.benefit);
  if (!cleared) return null;

  const bus = run.places.has(choice.bus) ? choice.bus : strikingBus(run);
  const [place, every] = [run.places.get(bus), run.nodes.map((_, k) => k)];
  const phase = run.phases?.includes(choice.phase) ? choice.phase : "";
  const shown = {
    view,
    run,
    bus,
    place,
    phase,
    // The places of the chosen bus's phases, and of the nodes in charts of every bus.
    siblings: every.filter((k) => run.buses[k] === run.buses[place]),
    among: every.filter((k) => !phase || run.phases[k] === phase),
    column: Object.hasOwn(run.prices, choice.column) ? choice.column : "price_p",
    t: known(choice.time) ? Math.max(run.times.findLastIndex((time) => time <= choice.time), 0) : run.last,
  };
  choice.bus = bus;
  for (const show of [showControls, showVerdict, showFlags, showWhy, showSetpoints, showFlows]) {
    show(shown, choose);
  }
  if (parts.comparison) showScores(shown);
  const drawn = [
    history ? drawLine(shown, choose) : drawSnapshot(shown, choose),
    history && drawMap(shown, choose),
    drawSpread(shown, choose),
    history && parts.comparison && drawErrors(shown, choose),
    parts.dispatch && drawPower(shown, choose),
    parts.dispatch && drawEnergy(shown, "stored", (kind) => kind !== "flexible_load"),
    parts.dispatch && drawEnergy(shown, "owed", (kind) => kind === "flexible_load"),
    parts.limits && drawLoading(shown),
    parts["profile-figure"] && drawProfile(shown, choose),
    parts["voltage-figure"] && drawVoltage(shown),
  ];
  return Promise.all(drawn).then(fitCharts);
}

// A chart's room changes when its neighbour comes or goes.
function fitCharts() {
  const misfits = [...document.querySelectorAll(".chart")].filter((chart) => {
    const width = chart.querySelector(".main-svg")?.clientWidth;
    return width && Math.abs(width - chart.clientWidth) > 1;
  });
  return Promise.all(misfits.map((chart) => Plotly.Plots.resize(chart)));
}

async function ask(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

async function follow() {
  const pulse = byId("pulse");
  let [loaded, heard] = [null, null];
  pulse.hidden = false;
  for (;;) {
    try {
      const { revision, troubles, shadow } = await ask("api/status");
      const path = `api/market?periods=${choice.periods}`;
      if (loaded !== revision + path) load(await ask(path));
      [loaded, heard] = [revision + path, Date.now()];
      alarm(troubles.length ? `The market is not ready: ${troubles.join("; ")}.` : "");
      pulse.textContent = shadow ? "● shadow mode" : "● live";
    } catch (error) {
      const since = heard ? ` What is shown is from ${clock(heard)} UTC, and may be out of date.` : "";
      alarm(`The daemon does not answer (${error.message}).${since}`);
      pulse.textContent = "○ not connected";
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

byId("run").onchange = ({ target }) => choose({ run: Number(target.value) });
byId("bus").onchange = ({ target }) => choose({ bus: target.value });
byId("phase").onchange = ({ target }) => choose({ phase: target.value });
byId("column").onchange = ({ target }) => choose({ column: target.value });
byId("span").onchange = ({ target }) => choose({ periods: Number(target.value) });
byId("latest").onclick = () => choose({ time: null });
if (live) follow();
else load(JSON.parse(byId("data").textContent));
