"use strict";

// Sorts and searches the table of pipes. A browser lays out only so many rows quickly.
(() => {
  const section = document.getElementById("pipes");
  if (!section) return;
  const mostShown = Number(section.dataset.mostShown);
  const body = section.querySelector("tbody");
  const search = section.querySelector("input");
  const count = section.querySelector("output");
  const headings = [...section.querySelectorAll("th")];
  const collator = new Intl.Collator("en", { numeric: true });
  const rows = [...body.rows].map((element) => {
    const cells = [...element.cells].map((cell) => cell.textContent);
    return { element, cells, text: cells.join(" ").toLowerCase() };
  });

  function show() {
    const words = search.value.toLowerCase().split(/\s+/);
    let found = 0;
    for (const row of rows) {
      const matches = words.every((word) => row.text.includes(word));
      row.element.hidden = !matches || ++found > mostShown;
    }
    const total = `${found.toLocaleString("en")} of ${rows.length.toLocaleString("en")}`;
    const rest = ` The first ${mostShown.toLocaleString("en")} are shown: sort or search for the others.`;
    count.textContent = `${total} pipes.${found > mostShown ? rest : ""}`;
  }

  function asNumber(text) {
    const value = parseFloat(text.replaceAll(",", ""));
    return Number.isNaN(value) ? -Number.MAX_VALUE : value;
  }

  function sortBy(heading, column) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const isNumber = heading.classList.contains("number");
    const compare = isNumber ? (a, b) => a - b : collator.compare;
    for (const row of rows) row.key = isNumber ? asNumber(row.cells[column]) : row.cells[column];
    rows.sort((a, b) => sign * compare(a.key, b.key));

    body.replaceChildren();
    for (const row of rows) body.append(row.element);
    show();
  }

  headings.forEach((heading, column) => heading.addEventListener("click", () => sortBy(heading, column)));
  search.addEventListener("input", show);
  show();
})();
