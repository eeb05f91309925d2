// Sorts and filters the report's tables. The controls are made here, so that a page without
// scripts shows none that do nothing.

const ROWS_FOR_A_FILTER = 15;
const collator = new Intl.Collator("en", { numeric: true });

// Numbers come first, then text, then blanks, in either direction.
function compareCells(a, b, sign) {
  const kind = (cell) => ("number" in cell.dataset ? 0 : /^[\s–]*$/.test(cell.textContent) ? 2 : 1);
  const byNumber = Number(a.dataset.number) - Number(b.dataset.number);
  return kind(a) - kind(b) || sign * (byNumber || collator.compare(a.textContent, b.textContent));
}

// A heading's button goes from ascending to descending, and then back to the report's own order.
function addSorting(table, rows) {
  const headings = table.querySelectorAll("th[data-column]");
  for (const heading of headings) {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    button.addEventListener("click", () => {
      const last = heading.getAttribute("aria-sort");
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      const sorted = [...rows];
      if (last !== "descending") {
        const column = heading.dataset.column;
        sorted.sort((a, b) => compareCells(a.cells[column], b.cells[column], last ? -1 : 1));
        heading.setAttribute("aria-sort", last ? "descending" : "ascending");
      }
      table.tBodies[0].append(...sorted);
    });
  }
}

// A row stays if it holds every word that was typed, in any case.
function addFilter(table, rows) {
  const box = Object.assign(document.createElement("input"), { type: "search" });
  box.placeholder = box.ariaLabel = "Filter rows";
  const count = Object.assign(document.createElement("output"), { className: "small" });
  const line = Object.assign(document.createElement("p"), { className: "filter" });
  line.append(box, count);
  table.parentElement.before(line);
  box.addEventListener("input", () => {
    const words = box.value.toLowerCase().match(/\S+/g) ?? [];
    for (const row of rows) {
      const text = Array.from(row.cells, (cell) => cell.textContent).join(" ").toLowerCase();
      row.hidden = !words.every((word) => text.includes(word));
    }
    const shown = rows.filter((row) => !row.hidden).length;
    count.value = words.length ? `${shown} of ${rows.length} rows` : "";
  });
}

for (const table of document.querySelectorAll("table")) {
  const rows = [...table.tBodies[0].rows];
  if (rows.length > 1) addSorting(table, rows);
  if (rows.length >= ROWS_FOR_A_FILTER) addFilter(table, rows);
}
