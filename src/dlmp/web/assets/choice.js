// The viewer's choices, which live in the address, so that a reload or a link returns to them.

// With no period chosen, the page follows the latest binding one.
const USUAL = { view: "overview", run: "", node: "", participant: "", period: "", phase: "", column: "price_p", history: "96", find: "", sort: "-price_p" };
const choice = { ...USUAL };
let addressing = null;

function address(change = {}) {
  const pairs = Object.entries({ ...choice, ...change }).filter(([key, value]) => value !== USUAL[key]);
  return `#${new URLSearchParams(pairs)}`.replaceAll("%3A", ":");
}

function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  for (const key of Object.keys(USUAL)) choice[key] = given.get(key) ?? USUAL[key];
  if (!SPANS.includes(Number(choice.history))) choice.history = USUAL.history;
}

// A `step` is one that Back undoes. Typing and sliding are not, and browsers ration changes of address.
function choose(change, step = true) {
  Object.assign(choice, change);
  clearTimeout(addressing);
  if (!step) addressing = setTimeout(() => history.replaceState(null, "", address()), 300);
  else if (address() !== (location.hash || "#")) history.pushState(null, "", address());
  redraw();
}

function link(text, change) {
  const made = element("a", { href: address(change) }, text);
  made.dataset.key = JSON.stringify(change);
  made.onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    choose(change);
  };
  return made;
}

// To choose the latest period is to follow the market.
function periodChoice(run, t) {
  return { period: t === run.last && !anchor ? "" : run.undated ? String(t + 1) : run.periods[t].start };
}

// A time with no zone is in UTC, as all on the page are.
function chosenTime(run) {
  if (run.undated) return (Number(choice.period || NaN) - 1) * run.length;
  return /^\d{4}-\d\d-\d\dT/.test(choice.period) ? Date.parse(choice.period + (/T[\d:.]+$/.test(choice.period) ? "Z" : "")) : NaN;
}

const periodAt = (run, time) => Math.max(run.times.findLastIndex((start) => start <= time), 0);

// The bus whose price strays furthest from the substation's has most to explain.
function strikingBus(run) {
  const rows = run.prices.price_p.filter((_, t) => run.periods[t].binding);
  const strays = run.nodes.map((_, k) => sum(rows.map((row) => (known(row[k]) ? Math.abs(row[k] - (row[0] ?? 0)) : 0))));
  return run.nodes[strays.indexOf(most(strays))];
}

let usualBus = null;

// What the choices come to in a run. One that it lacks gives way to another, and `astray` says so.
function resolved(view, run, name) {
  if (!run.places.has(usualBus)) usualBus = strikingBus(run);
  const bus = run.places.has(choice.node) ? choice.node : usualBus;
  const [place, every] = [run.places.get(bus), run.nodes.map((_, k) => k)];
  const phase = run.phases?.includes(choice.phase) ? choice.phase : "";
  const time = chosenTime(run);
  const t = Number.isNaN(time) ? run.last : periodAt(run, time);
  const unit = run.participants.findIndex(({ id }) => id === choice.participant);
  const astray = [
    choice.period && !(time >= run.times[t] && time < run.times[t] + run.length) && `There is no period ${choice.period} here.`,
    choice.node && choice.node !== bus && VIEWS[name][2].includes("bus") && `There is no bus "${choice.node}", so this is bus ${bus}.`,
    choice.participant && unit < 0 && name === "participant" && `There is no participant "${choice.participant}".`,
  ];
  return {
    view,
    run,
    t,
    bus,
    place,
    phase,
    // The places of the chosen bus's phases, and of the nodes in charts of every bus.
    siblings: every.filter((k) => run.buses[k] === run.buses[place]),
    among: every.filter((k) => !phase || run.phases[k] === phase),
    column: Object.hasOwn(run.prices, choice.column) ? choice.column : "price_p",
    unit: Math.max(unit, 0),
    states: limitStates(run, t),
    astray: astray.filter(Boolean).join(" "),
  };
}
