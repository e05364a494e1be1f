// Limits, one for each limited quantity, and what they add to prices.

const STATES = ["", "binds", "broken"];

// A smaller shadow price is the solver's rounding of none. An ampere is a thousandth of a MW, or less.
const hasCost = (limit, shadow) => Math.abs(shadow) >= (limit.kind.endsWith("_a") ? 1e-6 : 1e-4);
// It always binds where nothing lies upstream, and gives the energy price.
const isBalance = (limit) => limit.kind.startsWith("supply_");
const isVoltage = (limit) => ["voltage", "unbalance"].includes(limit.kind);
// A limit of all phases together concerns each.
const onPhase = (limit, phase) => !phase || !limit.phase || limit.phase.includes(phase);
// Both ends of a line, and all sides of a polygon, limit one quantity.
const limitKind = (limit) => (limit.degrees ? "line_s" : limit.kind);
const limitKey = (limit) => `${limitKind(limit)} ${limit.phase ?? ""} ${limit.element}`;
const limitWords = (limit) => LIMITS[limitKind(limit)];
const limitNode = (limit) => nodeLabel(limit.element, limit.phase);
const limitName = (limit) => `${limitWords(limit)[0]} ${limitNode(limit)}`;
// A line's name is not broken at its hyphen.
const limitCell = (limit, end = "") =>
  element("span", {}, `${limitWords(limit)[0]} `, element("span", { className: "name" }, limitNode(limit)), end);
const stateBadge = (state) => state && badge(state === "broken" ? "fallback" : "unstated", state);
// A whole p.u. or radian more is beyond all meaning.
const perUnit = (cost, unit) =>
  ["p.u.", "rad"].includes(unit) ? `${fixed(cost / 100)} per 0.01 ${unit}` : `${fixed(cost, unit === "A" ? 4 : 2)} per ${unit}`;

// A flow in percent of its limit in the same direction.
function loading(limit, value) {
  const bound = value < 0 ? limit.lower : limit.upper;
  return known(value) && bound && value * bound >= 0 ? (100 * value) / bound : null;
}

// Each limited quantity in a period, where the model gave it a value. It costs what all its limits do.
function limitStates(run, t) {
  const every = run.limits
    .map((limit, k) => {
      const value = cell(run.grid, "value", t, k);
      const shadow = cell(run.grid, "shadow_price", t, k);
      const over = Math.max(value - (limit.upper ?? Infinity), (limit.lower ?? -Infinity) - value);
      const state = over > 1e-4 ? "broken" : hasCost(limit, shadow) ? "binds" : "";
      return { limit, value, shadow, state, loading: loading(limit, value) };
    })
    .filter(({ limit, value, state }) => known(value) && (state === "broken" || !isBalance(limit)));
  // The tightest stands for them, and the near end where only the line's losses set the two apart.
  const tightness = (each) => 1e6 * STATES.indexOf(each.state) + each.loading + (each.limit.far_end ? 0 : 3);
  return [...grouped(every, ({ limit }) => limitKey(limit)).values()].map((own) => {
    const tightest = own.reduce((a, b) => (tightness(b) > tightness(a) ? b : a));
    const ends = new Set(own.filter(({ state }) => state).map(({ limit }) => limit.far_end));
    const end = ends.size > 1 ? ", both ends" : tightest.limit.far_end ? ", far end" : "";
    return { ...tightest, end, cost: sum(own.map(({ shadow }) => Math.abs(shadow))) };
  });
}

// By what easing each by a like share would save. A voltage's band is about a tenth of it.
function bindingOf(states) {
  const worth = ({ limit, cost, value }) => cost * Math.abs(value) * (limit.kind === "voltage" ? 0.1 : 1);
  return states.filter(({ state }) => state).sort((a, b) => worth(b) - worth(a));
}

function showBinding(id, { states }, numbered = false) {
  const rows = bindingOf(states).map(({ limit, end, value, shadow, cost, state }, k) => {
    const unit = limitWords(limit)[1];
    const upper = hasCost(limit, shadow) ? shadow > 0 : value > (limit.upper ?? Infinity);
    return [
      element("span", {}, numbered ? `${k + 1}. ` : "", limitCell(limit, end)),
      `${fixed(value, 4)} ${unit}`,
      `${upper ? "≤" : "≥"} ${fixed(upper ? limit.upper : limit.lower, 4)}`,
      perUnit(cost, unit),
      stateBadge(state),
    ];
  });
  const none = states.length ? "No limit binds." : "Nothing is known of limits in this period.";
  fillTable(id, ["Quantity", "#Value", "#Limit", "#Saved an hour if eased", ""], rows, none, { first: 10 });
}

const firstFew = (names, count = 2) =>
  names.slice(0, count).join("; ") + (names.length > count ? `; and ${names.length - count} more` : "");

// What makes up the congestion and voltage parts at a node, each with whether it is traced to limits.
// What the limits leave of a part comes last, so that the list always adds up.
function additionsAt({ run, t, states }, detail, place) {
  const at = detail?.places.get(run.nodes[place]);
  return ["congestion", "voltage"].flatMap((part) => {
    const ofPart = (limit) => isVoltage(limit) === (part === "voltage");
    const own = (known(at) ? detail.additions : [])
      .filter(({ limits }) => ofPart(limits[0]))
      .map(({ limits, per_mwh }) => ({
        name: limits.length > 1 ? `Together: ${firstFew(limits.map(limitName))}` : limitName(limits[0]),
        value: per_mwh[at] ?? 0,
        traced: true,
        single: limits.length === 1,
      }));
    const binding = bindingOf(states).map(({ limit }) => limit).filter(ofPart);
    const where = !own.length && binding.length ? ` (binding: ${firstFew(binding.map(limitName))})` : "";
    const name = own.length ? `Rest of the ${part} part` : `${columnWords(part)[0]}${where}`;
    return [...own, { name, value: cell(run.prices, part, t, place) - sum(own.map(({ value }) => value)) }];
  });
}
