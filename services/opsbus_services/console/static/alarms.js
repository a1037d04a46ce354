// The list of alarms: the unacknowledged first, and those of one cause together.

import { $, fill, h, setText } from "./dom.js";
import { command, live, whenChanged } from "./link.js";
import { showElement } from "./map.js";
import { MARK, clock, counted, sentence } from "./words.js";

const MOST_SHOWN = 100;
const SHELVES = { "Shelve 15 min": 900, "Shelve 1 h": 3600, "Shelve 8 h": 28800 };
const opened = new Set();
const counts = h("span.soft");
const filter = h("input", { type: "search", size: 8, placeholder: "Filter", ariaLabel: "Filter alarms", oninput: show });
const shelf = h("select", { ariaLabel: "How long to shelve" }, Object.entries(SHELVES).map(([text, value]) => h("option", { value, selected: value === 3600 }, text)));
const list = h(".scroll");
fill($("#alarms"), h(".bar", {}, h("h2.wide", {}, "Alarms"), filter, shelf), counts, list);

// The list holds still while a button is down, so that the click reaches the alarm it was meant for.
let isPressed = false;
list.onpointerdown = () => (isPressed = true);
for (const end of ["pointerup", "pointercancel"]) {
  addEventListener(end, () => isPressed && setTimeout(() => ((isPressed = false), show())));
}

const tone = (alarm) => (alarm.shelved_until ? "shelved" : alarm.state === "active" ? alarm.severity : "returned");
const urgency = (alarm) => 2 * ["critical", "warning", "returned", "shelved"].indexOf(tone(alarm)) + alarm.acknowledged;
const order = (action, id, text, more) => h("button.order", { onclick: () => command(action, id, more?.()) }, text);

function line(kind, id, alarms, title, note) {
  const [worst] = alarms;
  const isNew = !worst.shelved_until && alarms.some((alarm) => !alarm.acknowledged);
  const buttons = worst.shelved_until
    ? [order("unshelve", id, "Unshelve")]
    : [isNew && order("acknowledge", id, "Acknowledge"), " ", worst.state === "active" && order("shelve", id, "Shelve", () => ({ duration_s: Number(shelf.value) }))];
  return h(`.alarm.${kind}.${tone(worst)}.${isNew ? "new" : ""}`, {},
    h("b", { title: tone(worst) }, MARK[tone(worst)] ?? (worst.shelved_until ? "z" : "✓")), h("", {}, title, h("small", {}, note)), h("", {}, buttons));
}

function single(alarm, kind) {
  const notes = [
    clock(alarm.raised_at ?? alarm.time),
    alarm.state === "cleared" && "returned to normal",
    alarm.acknowledged && `acknowledged by ${alarm.user || "a user"}`,
    alarm.shelved_until && `shelved by ${alarm.shelved_by || "a user"} until ${clock(alarm.shelved_until)}`,
  ];
  const title = h("span.link", { onclick: () => showElement(alarm.element, alarm.contingency) }, sentence(alarm.text));
  return line(kind, alarm.id, [alarm], title, notes.filter(Boolean).join(" · "));
}

function group(alarms) {
  const members = alarms.toSorted((a, b) => Boolean(b.leads_group) - Boolean(a.leads_group));
  const [{ group: id, group_text: cause }] = alarms;
  const isOpen = opened.has(id) !== alarms.length <= 4; // a small group starts open
  const toggle = () => (opened.delete(id) || opened.add(id), show());
  const title = h("span.link", { onclick: toggle, role: "button", ariaExpanded: String(isOpen) }, `${isOpen ? "▾" : "▸"} ${counted(alarms.length, "alarm")} after ${cause}`);
  const note = isOpen ? "" : `First: ${members[0].text}`;
  return [line("group", id, alarms, title, note), isOpen && members.slice(0, MOST_SHOWN).map((alarm) => single(alarm, "member")), isOpen && more(alarms.length)];
}

const more = (count) => count > MOST_SHOWN && h("p.soft", {}, `${count - MOST_SHOWN} more: use the filter.`);
const excess = ({ value, limit }) => (limit ? Math.abs(value / limit - 1) : 0);

function show() {
  if (isPressed || !live.alarms) return;
  const tones = Map.groupBy(live.alarms, tone);
  setText(counts, ["critical", "warning", "returned", "shelved"].filter((name) => tones.has(name)).map((name) => `${tones.get(name).length} ${name}`).join(" · "));
  const typed = filter.value.trim().toLowerCase();
  const alarms = live.alarms.filter((alarm) => `${alarm.id} ${alarm.text}`.toLowerCase().includes(typed));
  alarms.sort((a, b) => urgency(a) - urgency(b) || b.raised_at - a.raised_at || excess(b) - excess(a));
  const causes = [...Map.groupBy(alarms, (alarm) => (!alarm.shelved_until && alarm.group) || alarm.id).values()];
  const lines = causes.slice(0, MOST_SHOWN).map((members) => (members.length > 1 ? group(members) : single(members[0], "")));
  fill(list, lines, more(causes.length), !alarms.length && h("p.soft", {}, typed ? "No alarm matches." : "There are no alarms."));
}

whenChanged(["alarms"], show);
