// Words, numbers and elements. Users' text reaches the page only as text nodes, or through `plain`.

const QUALITY = {
  good: { ink: "#23703c", tint: "#e4f3e8" },
  degraded: { ink: "#9a6200", tint: "#fdf0d2" },
  scarcity: { ink: "#7a2fa3", tint: "#f1e3fa" },
  held: { ink: "#c2410c", tint: "#fde5d6" },
  fallback: { ink: "#a31515", tint: "#fadcdc" },
  unstated: { ink: "#596475", tint: "#e6e9ee" },
};
const COLUMNS = {
  price_p: ["Active price", "per MWh"],
  price_q: ["Reactive price", "per MVArh"],
  energy: ["Energy part", "per MWh"],
  loss: ["Loss part", "per MWh"],
  congestion: ["Congestion part", "per MWh"],
  voltage: ["Voltage part", "per MWh"],
  price_p_se: ["Standard error, active", "per MWh"],
  price_q_se: ["Standard error, reactive", "per MVArh"],
};
// A policy's own columns of the prices, and those of the dispatch.
const FURTHER = {
  lpv: ["Price of variability (lpv)", "per hour and MW of standard deviation"],
  lpv_q: ["Price of reactive variability", "per hour and MVAr of standard deviation"],
  charge_variability: ["Charge for variability", "per hour"],
  sigma_mw: ["Standard deviation, active", "MW"],
  sigma_mvar: ["Standard deviation, reactive", "MVAr"],
  total_sigma_mw: ["Standard deviation of the total", "MW"],
  total_reserve_mw: ["Total reserve", "MW"],
  balancing_price: ["Balancing price", "per hour and unit of participation"],
  balancing_variance: ["Balancing, variance part", "per hour and unit of participation"],
  balancing_reserve: ["Balancing, reserve part", "per hour and unit of participation"],
  balancing_grid: ["Balancing, grid part", "per hour and unit of participation"],
  balancing_correction: ["Balancing correction", "per hour and unit of participation"],
  tariff: ["Tariff", "per MWh"],
  p_mw: ["Active setpoint", "MW"],
  q_mvar: ["Reactive setpoint", "MVAr"],
  energy_mwh: ["Energy stored or put off", "MWh"],
  ceiling_mw: ["Ceiling", "MW"],
  trim_mw: ["Safety correction, active", "MW"],
  trim_mvar: ["Safety correction, reactive", "MVAr"],
  probe_mvar: ["Probing", "MVAr"],
  participation: ["Participation in balancing", "of the total"],
  participation_price: ["Price of participation", "per hour and unit of participation"],
  payment_balancing: ["Payment for balancing", "per hour"],
};
const LIMITS = {
  voltage: ["Voltage at bus", "p.u."],
  line_p: ["Active flow on line", "MW"],
  line_q: ["Reactive flow on line", "MVAr"],
  line_s: ["Apparent power on line", "MVA"],
  line_i: ["Current on line", "MVA"],
  line_a: ["Current on line", "A"],
  unbalance: ["Voltage unbalance at bus", "%"],
  angle: ["Angle across line", "rad"],
  substation_p: ["Active import at bus", "MW"],
  substation_q: ["Reactive import at bus", "MVAr"],
  substation_s: ["Apparent power at substation", "MVA"],
  substation_i: ["Current at substation", "MVA"],
  substation_a: ["Current at substation", "A"],
  supply_p: ["Active shortfall at bus", "MW"],
  supply_q: ["Reactive shortfall at bus", "MVAr"],
};
const BAND = 1.645;

const byId = (id) => document.getElementById(id);
const known = (value) => value !== null && value !== undefined;
const isFlagged = (period) => !["good", "unstated"].includes(period.quality);
const columnWords = (column) => [COLUMNS, FURTHER].find((words) => Object.hasOwn(words, column))?.[column] ?? [column, ""];
const counted = (count, one, many = `${one}s`) => `${fixed(count, 0)} ${count === 1 ? one : many}`;
const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
const sum = (values) => values.reduce((a, b) => a + b, 0);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const cell = (grids, column, period, place) => grids[column]?.[period]?.[place] ?? null;
const nodeLabel = (bus, phase) => (phase ? `${bus}.${phase}` : bus);

function grouped(items, key) {
  const groups = new Map();
  for (const item of items) (groups.get(key(item)) ?? groups.set(key(item), []).get(key(item))).push(item);
  return groups;
}

// The charting library reads tags, entities and templates in its labels.
const plain = (text) => String(text).replace(/[&<>%$]/g, (mark) => `&#${mark.charCodeAt(0)};`);

function short(text, length = 18) {
  const letters = [...text];
  if (letters.length <= length) return text;
  // Long names often differ only at the end.
  return `${letters.slice(0, length - 8).join("")}…${letters.slice(-7).join("")}`;
}

function wrapped(text) {
  return (text.match(/.{1,70}(\s|$)|.{1,70}/gu) ?? []).map(plain).join("<br>");
}

const formats = new Map();

function fixed(value, digits = 2) {
  if (!known(value)) return "–";
  if (!formats.has(digits)) {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
    formats.set(digits, new Intl.NumberFormat("en", { ...options, signDisplay: "negative" }));
  }
  return formats.get(digits).format(value);
}

const signed = (value, digits = 2) => (value >= 0.5 * 10 ** -digits ? "+" : "") + fixed(value, digits);

// With no zone, the charting library leaves a time as it is, whatever the viewer's zone.
const stamp = (time) => new Date(time).toISOString().slice(0, 23).replace("T", " ");
const clock = (time) => stamp(time).slice(0, 19).replace(/:00$/, "");
const dated = (run, t, zone = "") => (run.undated ? `period ${t + 1}` : clock(run.times[t]) + zone);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child !== ""));
  return made;
}

function tinted(node, quality) {
  node.style.setProperty("--ink", QUALITY[quality].ink);
  node.style.setProperty("--tint", QUALITY[quality].tint);
  return node;
}

const badge = (quality, text = quality) =>
  tinted(element("span", { className: "badge" }, text), quality);
const when = (time) => element("time", {}, clock(time));
const strong = (text) => element("strong", {}, text);
const note = (text) => element("p", { className: "note" }, text);

const tally = (periods) =>
  Object.keys(QUALITY).flatMap((quality) => {
    const count = periods.filter((period) => period.quality === quality).length;
    return count ? [" ", badge(quality, `${count} ${quality}`)] : [];
  });

function button(text, key, onclick) {
  const made = element("button", { type: "button", onclick }, text);
  made.dataset.key = key;
  return made;
}

// Replaces what has changed. Whatever had the focus hands it to its successor, which has the same key.
function put(place, ...children) {
  const next = [...element("div", {}, ...children).childNodes];
  if (next.length === place.childNodes.length && next.every((node, k) => node.isEqualNode(place.childNodes[k]))) return;
  const focused = document.activeElement !== place && place.contains(document.activeElement) && document.activeElement;
  place.replaceChildren(...next);
  if (!focused) return;
  const successor = [...place.querySelectorAll("[data-key]")].find(({ dataset }) => dataset.key === focused.dataset.key);
  (successor ?? Object.assign(place, { tabIndex: -1 })).focus({ preventScroll: true });
}
