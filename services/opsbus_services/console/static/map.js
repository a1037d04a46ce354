// The diagram's pane: the live state, or a study of a copy of it, framed in blue.

import { Diagram } from "./diagram.js";
import { $, fill, h, toast } from "./dom.js";
import { call, describe, isCurrent, live, whenChanged } from "./link.js";
import { Viewport } from "./viewport.js";
import { but, clock, counted, fixed, level, toneOf } from "./words.js";

const CLOSE = 110; // pixels to a typical branch, when one element is shown
const STUDY_MS = 180000; // one that is left on the wall must not hide the live state for long
let diagram, study, chosen, studyTimer;
let asked = 0;

const shownState = () => (study ? study.state : live.powerflow?.converged ? live.powerflow : null);
const nameOf = ({ bus, branch }) => (bus === undefined ? `branch.${branch + 1}` : `bus.${live.model.bus[bus]}`);

function flags(state) {
  const found = new Map();
  const add = (element, tone, text) => {
    const place = live.model.locate(element);
    if (place && !found.has(element)) found.set(element, { ...place, tone, text });
  };
  for (const element of study?.elements ?? []) add(element, "study", element.startsWith("bus.") ? "" : "out");
  for (const violation of state?.violations ?? []) add(violation.element, toneOf(violation), level(violation) + (violation.known ? ", known" : ""));
  for (const { violation } of !study && isCurrent("contingency") ? live.contingency.threats : []) {
    const isNoise = live.contingency.unconfirmed.includes(`${violation.kind}.${violation.element}`);
    if (!isNoise) add(violation.element, "warning", level(violation));
  }
  return [...found.values(), ...(chosen ? [{ ...chosen, tone: "study" }] : [])];
}

function facts({ bus, branch }) {
  const { model } = live;
  const state = shownState();
  if (bus !== undefined) {
    const units = (model.units.get(bus) ?? []).slice(0, 10).map((unit) => `gen.${unit + 1}: ${fixed(state?.gen_mw[unit])} MW`);
    return [describe(nameOf({ bus })), `${fixed(state?.vm_pu[bus], 3)} pu${model.kv[bus] ? ` of ${model.kv[bus]} kV` : ""}, load ${fixed(state?.load_mw[bus])} MW`, ...units];
  }
  const rating = model.rating(branch, state) ? `of ${fixed(model.rating(branch, state))} MVA` : "MVA, unrated";
  return [describe(nameOf({ branch })), state?.mva[branch] < 0 ? "open" : `${fixed(state?.mva[branch])} ${rating}`];
}

const viewport = new Viewport($("#map"), $("#map canvas"), {
  draw(pen, view) {
    if (!live.model) return;
    diagram = new Diagram(pen, view, live.model, shownState(), flags(shownState()));
    diagram.draw();
  },
  hover(at) {
    const place = at && !viewport.settling && diagram?.pick(...at);
    $("#tip").hidden = !place;
    $("#map").style.cursor = place ? "pointer" : "grab";
    if (!place) return;
    $("#tip").textContent = facts(place).join("\n");
    const left = Math.min(at[0] + 14, $("#map").clientWidth - $("#tip").offsetWidth);
    Object.assign($("#tip").style, { left: `${left}px`, top: `${at[1] + 14}px` });
  },
  click(at) {
    const place = diagram?.pick(...at);
    choose(place && "bus" in place ? place : null);
    if (place && "branch" in place) showOutage(nameOf(place));
  },
});

function choose(place) {
  chosen = place;
  $("#card").hidden = !place;
  if (place) {
    const outages = "bus" in place ? (live.model.units.get(place.bus) ?? []).map((unit) => `gen.${unit + 1}`) : [nameOf(place)];
    fill($("#card"), h("b", {}, describe(nameOf(place))), h(".bar", {}, outages.map((id) => h("button", { onclick: () => showOutage(id) }, `If ${id} is lost`))));
  }
  viewport.redraw();
}

function frame(elements) {
  const { model } = live;
  const buses = elements.map((name) => model.locate(name)).filter(Boolean).flatMap(({ bus, branch }) => bus ?? [model.from[branch], model.to[branch]]);
  const isInSight = (k) => diagram?.buses.includes(k) && viewport.scale >= 42;
  if (!buses.every(isInSight)) viewport.fit(buses.map((k) => model.x[k]), buses.map((k) => model.y[k]), CLOSE);
}

function setStudy(next, ...words) {
  study = next;
  clearTimeout(studyTimer);
  if (study) studyTimer = setTimeout(endStudy, STUDY_MS);
  $("#map").classList.toggle("studying", Boolean(study));
  $("#study").hidden = !study;
  fill($("#study"), words, h("button", { onclick: endStudy }, "Back to live"));
  viewport.redraw();
}

export function endStudy() {
  asked += 1;
  setStudy(null);
}

/** Asks a question of a copy of the live state, and shows the answer. Null if there is none. */
export async function runStudy(kind, question, title, elements) {
  const mine = ++asked;
  const show = (state, text) => mine === asked && setStudy({ state, elements }, h("b", {}, `Study, not live: ${title}`), h("p", {}, text));
  show(null, "Calculating…");
  try {
    const { answer, received } = await call(`console/${kind}`, question);
    show(answer, `${answer.violation_count ? `${counted(answer.violation_count, "limit")} passed` : `No limit is passed${answer.known_count ? ` beyond ${fixed(answer.known_count, 0)} known` : ""}${but(answer.caveats)}`}. From the state of ${clock(received)}.`);
    return mine === asked ? answer : null;
  } catch (error) {
    show(null, `No answer: ${error.message}.`);
    return null;
  }
}

export async function showOutage(id, alsoFrame) {
  const state = await runStudy("outage", { id }, `if ${describe(id)} is lost`, id.split("+"));
  if (alsoFrame) frame([...id.split("+"), ...(state?.violations ?? []).slice(0, 3).map((one) => one.element)]);
}

export function showElement(element, outage) {
  const place = live.model?.locate(element);
  if (!place) return;
  if ($("#map").hidden) location.hash = "";
  if (outage && live.model.locate(outage)) showOutage(outage);
  choose(place);
  frame([element]);
}

const fitAll = () => live.model && viewport.fit(live.model.x, live.model.y, 200);
const search = $("#find input");
search.oninput = () => fill($("#found"), live.model?.search(search.value, 20).map((name) => h("option", { value: describe(name) })));
$("#find").onsubmit = (event) => {
  event.preventDefault();
  const [name] = live.model?.search(search.value, 1) ?? [];
  name ? showElement(name) : toast(`The model has nothing like "${search.value}".`);
};
$("#zoom-in").onclick = () => viewport.zoom(1.6);
$("#zoom-out").onclick = () => viewport.zoom(1 / 1.6);
$("#zoom-fit").onclick = fitAll;
addEventListener("keydown", (event) => event.key === "Escape" && (choose(null), endStudy()));

let waiting = false;
whenChanged(["model"], fitAll);
whenChanged(["powerflow", "contingency"], () => {
  if (study || waiting) return;
  waiting = true;
  requestAnimationFrame(() => ((waiting = false), viewport.redraw()));
});
