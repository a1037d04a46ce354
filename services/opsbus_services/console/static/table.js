// A table that sorts, filters and exports. Rows are changed in place, so a click is never lost.

import { h, setText } from "./dom.js";
import { fixed } from "./words.js";

const MOST_SHOWN = 200;

export class Table {
  /** A column is its title, or [title, decimals] for numbers. A row is {cells, tone, id}. */
  constructor(name, columns, pick) {
    this.columns = columns.map((column) => [column].flat());
    this.rows = [];
    this.heads = this.columns.map(([title, digits], k) =>
      h(digits == null ? "th" : "th.number", {}, h("button", { onclick: () => this.sortBy(k) }, title)));
    this.body = h("tbody", { onclick: (event) => pick?.(event.target.closest("tr").row) });
    this.filter = h("input", { type: "search", placeholder: "Filter", ariaLabel: `Filter ${name}`, oninput: () => this.draw() });
    this.count = h("span.soft.wide");
    this.element = h(".table", {},
      h(".bar", {}, h("b", {}, name), this.count, this.filter, h("button", { onclick: () => this.save(name) }, "Export")),
      h(".scroll", {}, h(pick ? "table.picks" : "table", { ariaLabel: name }, h("thead", {}, h("tr", {}, this.heads)), this.body)));
  }

  set(rows) {
    this.rows = rows;
    this.draw();
  }

  sortBy(column) {
    this.sign = this.column === column ? -this.sign : 1;
    this.column = column;
    this.heads.forEach((head, k) => (head.ariaSort = k !== column ? null : this.sign > 0 ? "ascending" : "descending"));
    this.draw();
  }

  chosen() {
    const words = this.filter.value.toLowerCase().split(/\s+/).filter(Boolean);
    const rows = this.rows.filter(({ cells }) => words.every((word) => cells.join(" ").toLowerCase().includes(word)));
    const { column, sign } = this;
    if (column === undefined) return rows;
    const compare = this.columns[column][1] == null ? new Intl.Collator("en", { numeric: true }).compare : (a, b) => a - b;
    return rows.sort(({ cells: { [column]: a } }, { cells: { [column]: b } }) => (a == null) - (b == null) || sign * compare(a, b));
  }

  draw() {
    const rows = this.chosen();
    const shown = rows.slice(0, MOST_SHOWN);
    setText(this.count, shown.length < rows.length ? `first ${MOST_SHOWN} of ${fixed(rows.length, 0)}` : rows.length ? "" : "none");
    while (this.body.rows.length > shown.length) this.body.lastChild.remove();
    shown.forEach((row, n) => {
      const line = this.body.rows[n] ?? this.body.appendChild(h("tr", {}, this.columns.map(([, digits]) => h(digits == null ? "td" : "td.number"))));
      Object.assign(line, { row, className: row.tone ?? "" });
      this.columns.forEach(([, digits], k) => setText(line.cells[k], digits == null ? String(row.cells[k] ?? "") : fixed(row.cells[k], digits)));
    });
  }

  save(name) {
    const lines = [this.columns.map(([title]) => title), ...this.chosen().map((row) => row.cells)];
    const href = URL.createObjectURL(new Blob(["\ufeff", ...lines.map((cells) => `${cells.map(csvCell).join(",")}\r\n`)], { type: "text/csv" }));
    h("a", { href, download: `${name.toLowerCase().replaceAll(" ", "-")}.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  }
}

/** A spreadsheet would run text that begins like a formula. */
function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  return `"${value.replace(/^(?=\s*[=+\-@]|[\t\r])/, "'").replaceAll('"', '""')}"`;
}
