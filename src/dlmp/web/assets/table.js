// Tables. None scrolls by itself: a long one grows on request, and a wide one turns into cards on a phone.

const FIRST_ROWS = 25;
const MORE_ROWS = 100;

// A heading is its text, or has that as `text`. One that starts with # is that of a column of numbers.
// A row is its cells, or a function that gives them.
function fillTable(id, headings, rows, otherwise = "", { cards = headings.length > 3, first = FIRST_ROWS } = {}) {
  const place = byId(id);
  if (!rows.length) return put(place, ...(otherwise ? [note(otherwise)] : []));
  const columns = headings
    .map((each) => (typeof each === "string" ? { text: each } : each))
    .map(({ text, minor, ...rest }) => ({
      ...rest,
      text: text.replace(/^#/, ""),
      className: [text.startsWith("#") && "number", minor && "minor"].filter(Boolean).join(" "),
    }));
  const head = ({ text, className, order, sort }) =>
    element("th", { className, scope: "col", ariaSort: order ?? null }, sort ? button(text, `sort ${text}`, sort) : text);
  const row = (cells) =>
    element(
      "tr",
      {},
      ...(typeof cells === "function" ? cells() : cells).map((content, k) => {
        const made = element("td", { className: columns[k].className }, content);
        made.dataset.label = columns[k].text;
        return made;
      }),
    );
  place.refill = () => {
    const count = first + (place.grown ?? 0);
    const parts = [
      element("thead", {}, element("tr", {}, ...columns.map(head))),
      element("tbody", {}, ...rows.slice(0, count).map(row)),
    ];
    const table = element("div", { className: "table" }, element("table", { className: cards ? "cards" : "" }, ...parts));
    if (rows.length <= count) return put(place, table);
    const more = button(`Show ${Math.min(rows.length - count, MORE_ROWS)} more`, "more", () => {
      place.grown = (place.grown ?? 0) + MORE_ROWS;
      place.refill();
    });
    return put(place, table, element("p", { className: "note" }, `${fixed(count, 0)} of ${counted(rows.length, "row")}. `, more));
  };
  return place.refill();
}

function saveCsv(name, rows) {
  const field = (value) => {
    if (typeof value !== "string") return value ?? "";
    // A spreadsheet would run such text as a formula.
    const text = /^'*\s*[=+\-@]/.test(value) && !/^-\d+(\.\d+)?$/.test(value) ? `'${value}` : value;
    return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const text = rows.map((cells) => `${cells.map(field).join(",")}\n`).join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
