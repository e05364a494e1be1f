// Drawing the chosen view, and following the daemon. A report is the same page with its data inside.

const POLL_MS = 1000;
const PATIENCE_MS = 20_000;
const live = !byId("data");
const daemon = { gone: false, troubles: [], shadow: false, reload: null };
// Answers that hold until the market next changes.
const asked = new Map();
let view = null;
let drawing = Promise.resolve();
let waiting = false;
let drawnView = null;
// The end of the periods to ask for, while the chosen one is older than the latest few.
let anchor = null;
// A chosen period that lay before the first clearing.
let missed = null;

function redraw() {
  if (waiting || !view) return;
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
  asked.clear();
  redraw();
}

async function render() {
  const run = view.runs.find(({ name }) => name === choice.run) ?? view.runs[0];
  const names = viewsOf(run, view);
  const name = names.includes(choice.view) ? choice.view : names[0];
  const [, show, controls] = VIEWS[name];
  const shown = isCleared(run) ? resolved(view, run, name) : { run };
  const focused = document.activeElement;
  showHeader(run, names, name);
  if (isCleared(run)) showControls(shown, controls);
  showStatus(shown, controls.includes("bus"));
  if (drawnView && drawnView !== name) scrollTo(0, 0);
  drawnView = name;
  // What had the focus may have gone with the last view.
  if (focused.closest("[hidden]")) Object.assign(byId(`view-${name}`), { tabIndex: -1 }).focus({ preventScroll: true });
  await show(shown);
  await fitCharts();
}

async function ask(path, patient = false) {
  const response = await fetch(path, { signal: patient ? null : AbortSignal.timeout(PATIENCE_MS) });
  const answered = await response.json();
  if (!response.ok) throw new Error(answered.error);
  return answered;
}

// Null if the daemon does not answer, and then it is asked again next time.
function askOnce(path) {
  if (!asked.has(path) && !daemon.gone) asked.set(path, ask(path).catch(() => (asked.delete(path), null)));
  return asked.get(path) ?? null;
}

// The demo's true prices come with the daemon's own, but it keeps nothing more of them.
const isServed = (run) => live && run === view.runs[0];
const spanQuery = () => `periods=${choice.history}${anchor ? `&end=${new Date(anchor).toISOString()}` : ""}`;
const earningsOf = (run) => (isServed(run) ? askOnce(`api/earnings?${spanQuery()}`) : run.earnings);

// What a period's kept inputs show, or null.
async function detailOf(run, t) {
  const query = new URLSearchParams({ start: run.periods[t].start, cleared_at: run.periods[Math.min(t, run.last)].start });
  const details = isServed(run) ? await askOnce(`api/period?${query}`) : run.details;
  const own = details?.periods.find(({ start }) => Date.parse(start) === run.times[t]);
  if (!own) return null;
  details.places ??= new Map(details.nodes.map((node, k) => [node, k]));
  return { ...own, places: details.places, hosts: new Map(Object.entries(details.hosts)), diagram: details.diagrams[own.diagram] };
}

// Why something that rests on a period's inputs is not there. `otherwise` holds if its `detail` is.
function lacking(run, detail, otherwise = "") {
  if (detail) return otherwise;
  if (isServed(run)) return daemon.gone ? "The daemon does not answer." : "This period's inputs are no longer kept, or could not be read.";
  const periods = run.details?.periods ?? [];
  if (!periods.length) return "This run has not kept the inputs of its clearings, which would show more.";
  return `A report explains only its latest periods whose inputs are kept, here ${periods.length}. Choose others with --end.`;
}

// A link may name a period before those that the page usually holds.
function moveAnchor() {
  const run = view.runs[0];
  const time = chosenTime(run);
  if (anchor && !isCleared(run)) missed = choice.period;
  if (Number.isNaN(time) || missed === choice.period) anchor = null;
  else if (time < run.times[0] && run.cut) anchor = time + run.length;
  else if (time >= run.times.at(-1) + run.length) anchor = null;
}

async function follow() {
  let [loaded, heard] = [null, null];
  byId("pulse").hidden = false;
  for (;;) {
    const before = JSON.stringify(daemon);
    try {
      const { revision, troubles, shadow = false, reload = null } = await ask("api/status");
      Object.assign(daemon, { gone: false, troubles, shadow, reload });
      if (view) moveAnchor();
      const path = `api/market?${spanQuery()}`;
      if (loaded !== revision + path) load(await ask(path));
      [loaded, heard] = [revision + path, Date.now()];
      alarm(troubles.length ? `The market is not ready: ${troubles.join("; ")}.` : "");
    } catch (error) {
      const since = heard ? ` What is shown is from ${clock(heard)} UTC, and may be out of date.` : "";
      Object.assign(daemon, { gone: true, troubles: [] });
      alarm(`The daemon does not answer (${error.message}).${since}`);
    }
    byId("pulse").textContent = daemon.gone ? "○ not connected" : daemon.shadow ? "● shadow mode" : "● live";
    if (JSON.stringify(daemon) !== before) redraw();
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

for (const [id, key] of Object.entries({ run: "run", participant: "participant", phase: "phase", column: "column", span: "history" })) {
  byId(id).onchange = ({ target }) => choose({ [key]: target.value });
}
byId("find").oninput = ({ target }) => choose({ find: target.value }, false);
byId("latest").onclick = () => choose({ period: "" });
byId("work-out").onclick = workOutBenefit;
addEventListener("hashchange", () => {
  clearTimeout(addressing);
  readAddress();
  redraw();
});
NARROW.onchange = redraw;
readAddress();
if (live) follow();
else load(JSON.parse(byId("data").textContent));
