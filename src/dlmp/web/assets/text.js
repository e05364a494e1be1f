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
const MOST_ROWS = 1000;
const BAND = 1.645;
// A smaller shadow price is the solver's rounding of none. An ampere is a thousandth of a MW, or less.
const hasCost = (limit, shadow) => Math.abs(shadow) >= (limit.kind.endsWith("_a") ? 1e-6 : 1e-4);

const byId = (id) => document.getElementById(id);
const known = (value) => value !== null && value !== undefined;
const isFlagged = (period) => !["good", "unstated"].includes(period.quality);
const columnWords = (column) => (Object.hasOwn(COLUMNS, column) ? COLUMNS[column] : [column, ""]);
const counted = (count, one, many = `${one}s`) => `${count} ${count === 1 ? one : many}`;
const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
const cell = (grids, column, period, place) => grids[column]?.[period]?.[place] ?? null;
const limitWords = (limit) =>
  limit.degrees ? [`Flow at ${limit.degrees}° from active, on line`, "MVA"] : LIMITS[limit.kind];
const nodeLabel = (bus, phase) => (phase ? `${bus}.${phase}` : bus);
const limitNode = (limit) => nodeLabel(limit.element, limit.phase);
const limitPlace = (limit) => `${limitNode(limit)}${limit.far_end ? ", far end" : ""}`;
const limitName = (limit) => `${limitWords(limit)[0]} ${limitPlace(limit)}`;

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

// With no zone, the charting library leaves a time as it is, whatever the viewer's zone.
const stamp = (time) => new Date(time).toISOString().slice(0, 23).replace("T", " ");
const clock = (time) => stamp(time).slice(0, 19).replace(/:00$/, "");

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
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

// A heading that starts with # is that of a column of numbers.
function fillTable(id, headings, rows, otherwise = "") {
  const place = byId(id);
  if (!rows.length) return place.replaceChildren(otherwise && note(otherwise));
  const row = (tag, cells) =>
    element(
      "tr",
      {},
      ...cells.map((content, k) =>
        element(tag, { className: headings[k].startsWith("#") ? "number" : "" }, content),
      ),
    );
  const head = element("thead", {}, row("th", headings.map((text) => text.replace(/^#/, ""))));
  const body = element("tbody", {}, ...rows.slice(0, MOST_ROWS).map((cells) => row("td", cells)));
  const scrolled = place.firstElementChild?.scrollTop ?? 0;
  place.replaceChildren(element("div", { className: "scroll" }, element("table", {}, head, body)));
  const box = place.firstElementChild;
  box.scrollTop = scrolled;
  if (rows.length > MOST_ROWS) place.append(note(`The first ${MOST_ROWS} of ${rows.length} rows.`));
  else if (box.scrollHeight > box.clientHeight) place.append(note(`${rows.length} rows: scroll for the rest.`));
}
