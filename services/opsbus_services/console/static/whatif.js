import { fill, h, toast } from "./dom.js";
import { describe, live } from "./link.js";
import { endStudy, runStudy, showElement } from "./map.js";
import { OUTAGE_COLUMNS, outageRow } from "./outages.js";
import { Table } from "./table.js";
import { MARK, but, counted, fixed, level, toneOf } from "./words.js";

const changes = new Map(); // a bus's new MW, or null for an element that is taken out
const element = h("input", { required: true, size: 22, placeholder: "Bus, branch.7 or gen.3", ariaLabel: "Element" });
const load = h("input", { type: "number", step: "any", placeholder: "A bus's new MW", ariaLabel: "New load, MW" });
const withOutages = h("input", { type: "checkbox", onchange: recalculate });
const listed = h(".bar");
const verdict = h("b");
const limits = new Table("Limits passed", ["Element", "Level", ["Value", 3], ["Limit", 3]], (row) => showElement(row.id));
const outages = new Table("Worst outages from there", OUTAGE_COLUMNS);
const inWords = ([name, mw]) => (mw === null ? `${describe(name)} out` : `${describe(name)} at ${fixed(mw)} MW`);

function add(event) {
  event.preventDefault();
  if (!live.model) return toast("The model is still being drawn; try again.");
  const [name, ...others] = live.model.meanings(element.value);
  if (!name) return toast(`"${element.value}" is not understood. Give one element of the model, like bus.14, branch.7 or gen.3.`);
  if (others.length) return toast(`"${element.value}" could be ${describe(name)} or ${counted(others.length, "other")}. Give the bus's number.`);
  const isBus = name.startsWith("bus.");
  if (isBus && !load.value) return toast(`Give the new load of ${describe(name)}.`);
  if (!isBus && load.value) return toast(`Only a bus takes a new MW. Leave that empty to take ${describe(name)} out.`);
  changes.set(name, isBus ? load.valueAsNumber : null);
  element.value = load.value = "";
  recalculate();
}

function violationRow(violation) {
  const { element: id, value, limit } = violation;
  const tone = toneOf(violation);
  return { id, tone, cells: [describe(id), `${MARK[tone]} ${level(violation)}${violation.known ? ", known" : ""}`, value, limit] };
}

function show(state) {
  limits.set((state?.violations ?? []).map(violationRow));
  outages.set((state?.contingencies ?? []).map(outageRow));
  limits.element.hidden = !state;
  outages.element.hidden = !state?.contingencies;
  verdict.textContent = state?.contingencies ? `${state.insecure} of ${counted(state.checked, "outage")} insecure${but(state.caveats)}` : "";
}

async function recalculate() {
  fill(listed, [...changes].map((change) => h("button", { title: "Undo", onclick: () => (changes.delete(change[0]), recalculate()) }, `${inWords(change)} ✕`)), verdict);
  show(null);
  if (!changes.size) return endStudy();
  const loads = [...changes].filter(([, mw]) => mw !== null);
  const question = {
    open: [...changes.keys()].filter((name) => changes.get(name) === null),
    bus: loads.map(([name]) => Number(name.slice(4))),
    p_mw: loads.map(([, mw]) => mw),
    outages: withOutages.checked,
  };
  const state = await runStudy("whatif", question, [...changes].map(inWords).join("; "), question.open);
  if (state) show(state);
}

export default {
  title: "What if",
  hasMap: true,
  parts: [
    h("form.bar", { onsubmit: add }, element, load, h("button.primary", {}, "Add change"), h("label", {}, withOutages, " Also run the outages"), h("button", { type: "button", onclick: recalculate }, "Recalculate")),
    listed, limits.element, outages.element,
  ],
  enter: recalculate,
};
