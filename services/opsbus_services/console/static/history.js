import { h, toast } from "./dom.js";
import { api } from "./link.js";
import { Table } from "./table.js";
import { dated } from "./words.js";

const words = h("input.wide", { type: "search", placeholder: "Search all stored alarms and advice", ariaLabel: "Search the history" });
const older = h("button", { type: "button", onclick: () => search(before) }, "Older");
const table = new Table("History", ["Time", "Event", "Id", "By", "Text"]);
let before;
let asked = 0;

function row(event) {
  const what = event.status ?? (event.state === "cleared" && event.event === "raised" ? "cleared" : event.event);
  const user = what.endsWith("shelved") ? event.shelved_by : ["acknowledged", "accepted", "withdrawn"].includes(what) ? event.user : "";
  return { cells: [dated(event.time), what, event.id, user, event.text ?? event.reasons[0]] };
}

async function search(from = 0) {
  const mine = ++asked;
  const page = await api(`history?${new URLSearchParams({ q: words.value, limit: 200, before: from })}`).catch((error) => toast(`No history: ${error.message}`));
  if (!page || mine !== asked) return;
  before = page.before;
  older.disabled = !before;
  table.set(page.events.map(row));
}

export default {
  title: "History",
  parts: [h("form.bar", { onsubmit: (event) => (event.preventDefault(), search()) }, words, h("button", {}, "Search"), older), table.element],
  enter: () => search(),
};
