// The first screen: four answers, and every price.

const SOUNDNESS = {
  good: "Yes. This period's prices are good.",
  degraded: "Partly. Prices are published, with a doubt.",
  scarcity: "No. A limit cannot be met, and prices show scarcity.",
  held: "No. Prices rest on an earlier grid model.",
  fallback: "No. Every bus has the wholesale price.",
  unstated: "Not known. The file gives no quality.",
};
const LISTED = [
  ["price_p", "Price"],
  ["price_p_se", "± 90 %"],
  ["energy", "Energy"],
  ["loss", "Losses"],
  ["congestion", "Congestion"],
  ["voltage", "Voltage"],
  ["price_q", "Reactive, per MVArh"],
];
// Less than this does not show in two decimals.
const HALF_CENT = 0.005;
const byName = new Intl.Collator("en", { numeric: true }).compare;

const answer = (...content) => element("p", { className: "answer" }, ...content);
const bullets = (items) => element("ul", {}, ...items.map((content) => element("li", {}, ...[content].flat())));
const nodeLink = (run, k) => link(run.nodes[k], { view: "node", node: run.nodes[k] });

async function showOverview(shown) {
  showSoundness(shown);
  showList(shown);
  const ends = extremes(shown);
  showExtremes(shown, ends);
  const detail = await detailOf(shown.run, shown.t);
  showCause(shown, ends, detail);
  showAttention(shown, detail);
}

function showSoundness({ run, t }) {
  const { quality, reason } = run.periods[t];
  const sound = run.devices.filter(({ fault }) => fault === "").length;
  const [colour, said] =
    daemon.gone ? ["unstated", "Not known. The daemon does not answer."]
    : daemon.troubles.length ? ["fallback", "No. The market is not ready."]
    : laterSwitching(run, t) && quality === "good" ? ["degraded", "Partly. The network was switched after these prices were set."]
    : [quality, SOUNDNESS[quality]];
  put(
    byId("sound"),
    tinted(answer(said), colour),
    ...(reason ? [element("p", {}, `${capital(reason)}.`)] : []),
    element("p", { className: "note" }, "Binding periods:", ...tally(run.periods.filter(({ binding }) => binding))),
    run.devices.length ? note(`At the last count, ${sound} of ${counted(run.devices.length, "device")} were sound.`) : "",
  );
}

// The places of the dearest and the cheapest node, unless none has a price.
function extremes({ run, t, among }) {
  const price = (k) => cell(run.prices, "price_p", t, k);
  const priced = among.filter((k) => known(price(k)));
  if (!priced.length) return null;
  const [high, low] = [1, -1].map((sign) => priced.reduce((j, k) => (sign * (price(k) - price(j)) > 0 ? k : j)));
  const alike = (k) => priced.filter((j) => Math.abs(price(j) - price(k)) < HALF_CENT).length - 1;
  return { high, low, alike, gap: price(high) - price(low) };
}

function showExtremes({ run, t }, ends) {
  const price = (k, column = "price_p") => cell(run.prices, column, t, k);
  if (!ends) return put(byId("extremes"), answer("No bus has a price in this period."));
  if (ends.gap < HALF_CENT) return put(byId("extremes"), answer(`Every bus pays ${fixed(price(ends.low))} per MWh.`));
  const line = (word, k) => {
    const band = price(k, "price_p_se") >= HALF_CENT ? ` ± ${fixed(BAND * price(k, "price_p_se"))}` : "";
    const others = ends.alike(k) ? ` and ${counted(ends.alike(k), "other")}` : "";
    return answer(`${word}: ${fixed(price(k))}${band} at bus `, nodeLink(run, k), element("span", { className: "note" }, others));
  };
  const energy = known(price(ends.high, "energy")) ? ` The energy price is ${fixed(price(ends.high, "energy"))}.` : "";
  return put(byId("extremes"), line("Dearest", ends.high), line("Cheapest", ends.low), note(`Per MWh.${energy}`));
}

function showCause(shown, ends, detail) {
  const { run, t, states } = shown;
  if (!ends || ends.gap < HALF_CENT) return put(byId("cause"), answer("There is no difference."));
  if (!run.prices.loss) return put(byId("cause"), answer("Not known. The file does not give the prices' parts."));
  const apart = (part) => cell(run.prices, part, t, ends.high) - cell(run.prices, part, t, ends.low);
  const [high, low] = [ends.high, ends.low].map((k) => additionsAt(shown, detail, k));
  const causes = [
    ...high.map(({ name, value, single }, k) => ({ name: single ? `The limit on ${name[0].toLowerCase()}${name.slice(1)}` : name, value: value - (low[k]?.value ?? 0) })),
    { name: "Losses", value: apart("loss") },
    { name: "Another substation's energy price", value: apart("energy") },
  ]
    .filter(({ value }) => Math.abs(value) >= HALF_CENT)
    .sort((a, b) => b.value - a.value);
  const [first = { name: "Rounding", value: ends.gap }, ...others] = causes;
  const count = bindingOf(states).length;
  const limits = count ? `${counted(count, "limit binds", "limits bind")}. ` : states.length ? "No limit binds. " : "";
  const rest = others.slice(0, 3).map(({ name, value }) => `${name}: ${signed(value)}`);
  if (others.length > 3) rest.push(`${counted(others.length - 3, "other")}: ${signed(sum(others.slice(3).map(({ value }) => value)))}`);
  return put(
    byId("cause"),
    answer(`${first.name}: ${fixed(first.value)} of the ${fixed(ends.gap)} between them.`),
    bullets(rest),
    element("p", { className: "note" }, limits, detail?.diagram ? link("See the feeder", { view: "feeder" }) : ""),
  );
}

// The gravest first.
function showAttention({ run, t, states }, detail) {
  const items = [];
  const add = (names, ...words) => names.length && items.push(words);
  const broken = states.filter(({ state }) => state === "broken").map(({ limit }) => limitName(limit));
  const unsound = run.devices.filter(({ fault }) => fault).map(({ id, place, fault }) => `${id} at ${place}, ${fault}`);
  const unpriced = run.nodes.filter((_, k) => !known(cell(run.prices, "price_p", t, k)));
  const flagged = run.periods.map((_, k) => k).filter((k) => isFlagged(run.periods[k]));
  const [ahead, past] = [flagged.filter((k) => k > run.last && k !== t), flagged.filter((k) => k <= run.last && k !== t)];
  const changes = run.events.filter(({ kind, time }) => CHANGES.has(kind) && Math.abs(Date.parse(time) - run.times[t]) <= 3_600_000);
  const findings = (detail?.findings ?? []).map(({ element: name, found }) => `${name} ${found}`);
  const toPeriod = (k) => link(dated(run, k), periodChoice(run, k));
  if (daemon.gone) items.push("The daemon does not answer.");
  items.push(...daemon.troubles.map((trouble) => `${capital(trouble)}.`));
  if (daemon.reload?.outcome === "refused") items.push(`A new configuration was refused: ${daemon.reload.reason}`);
  add(broken, link(counted(broken.length, "limit is broken", "limits are broken"), { view: "grid" }), `: ${firstFew(broken)}.`);
  if (isFlagged(run.periods[t])) items.push(`This period is ${run.periods[t].quality}.`);
  add(unsound, link(counted(unsound.length, "device is unsound", "devices are unsound"), { view: "events" }), `: ${firstFew(unsound)}.`);
  add(unpriced, `${counted(unpriced.length, "bus has", "buses have")} no price: ${firstFew(unpriced, 5)}.`);
  add(changes, link("The network has changed", { view: "events" }), `: ${changes.at(-1)?.message}.`);
  add(findings, link(`${counted(findings.length, "finding")} against the network file`, { view: "calibration" }), `: ${firstFew(findings, 1)}.`);
  if (ahead.length) items.push([`${counted(ahead.length, "advisory period is", "advisory periods are")} flagged, the first being `, toPeriod(ahead[0]), "."]);
  if (past.length) items.push([`${counted(past.length, "other binding period is", "other binding periods are")} flagged, the last being `, toPeriod(past.at(-1)), "."]);
  put(byId("attention"), items.length ? bullets(items) : answer("Nothing."));
}

// The nodes that are asked for, in their order. One with no value comes last either way.
function listed({ run, t, among }) {
  const [words, column, sign] = [choice.find.trim().toLowerCase(), choice.sort.replace(/^-/, ""), choice.sort[0] === "-" ? -1 : 1];
  const found = among.filter((k) => run.nodes[k].toLowerCase().includes(words));
  if (!Object.hasOwn(run.prices, column)) return found.sort((j, k) => sign * byName(run.nodes[j], run.nodes[k]));
  const row = run.prices[column][t];
  return found.sort((j, k) => known(row[k]) - known(row[j]) || sign * (row[j] - row[k]));
}

function showList(shown) {
  const { run, t } = shown;
  const columns = LISTED.filter(([column]) => run.prices[column]?.[t].some(known));
  const heading = (column, text, first, minor) => ({
    text,
    minor,
    order: { [column]: "ascending", [`-${column}`]: "descending" }[choice.sort],
    sort: () => choose({ sort: choice.sort === first + column ? (first ? "" : "-") + column : first + column }),
  });
  // A phone has room for the price, and for the parts that set buses apart.
  const isMinor = (column) =>
    ["price_p_se", "energy", "price_q"].includes(column) || (column !== "price_p" && run.prices[column][t].every((own) => Math.abs(own) < HALF_CENT));
  const headings = [
    heading("bus", "Bus", ""),
    ...columns.map(([column, text]) => heading(column, `#${text}`, "-", isMinor(column))),
  ];
  const value = (column, k) => {
    const own = cell(run.prices, column, t, k);
    return fixed(known(own) && column === "price_p_se" ? BAND * own : own);
  };
  const rows = listed(shown).map((k) => () => [nodeLink(run, k), ...columns.map(([column]) => value(column, k))]);
  byId("list-title").textContent = `Prices per MWh, ${dated(run, t)}`;
  if (byId("find").value !== choice.find && document.activeElement !== byId("find")) byId("find").value = choice.find;
  fillTable("list", headings, rows, `No bus has "${choice.find}" in its name.`, { cards: false });
  byId("download").onclick = () => downloadPrices(shown);
}

// Every row that is asked for, also those not yet shown, with the columns of prices.csv.
function downloadPrices(shown) {
  const { run, t } = shown;
  const [columns, period] = [Object.keys(run.prices), run.periods[t]];
  const marks = { quality: period.quality, reason: period.reason, binding: String(period.binding), ...(period.shadow && { shadow: "true" }) };
  const rows = listed(shown).map((k) => [
    run.undated ? t + 1 : period.start,
    run.buses[k],
    ...(run.phases ? [run.phases[k]] : []),
    ...columns.map((column) => cell(run.prices, column, t, k)),
    ...Object.values(marks),
  ]);
  const head = [run.undated ? "period" : "period_start", "bus", ...(run.phases ? ["phase"] : []), ...columns, ...Object.keys(marks)];
  saveCsv(`prices-${dated(run, t).replace(/\W+/g, "-")}.csv`, [head, ...rows]);
}
