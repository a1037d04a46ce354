// Starts the console, and switches between its views.

import "./advice.js";
import "./alarms.js";
import "./banner.js";
import { $, fill, h, setText } from "./dom.js";
import history from "./history.js";
import latency from "./latency.js";
import { call, freshness, live, stayConnected, whenChanged } from "./link.js";
import { endStudy } from "./map.js";
import meters from "./meters.js";
import outages from "./outages.js";
import prices from "./prices.js";
import stability from "./stability.js";
import taps from "./taps.js";
import whatif from "./whatif.js";
import { duration } from "./words.js";

const views = { "": { title: "Overview", hasMap: true }, outages, stability, prices, taps, meters, latency, history, whatif };
const age = h("span.age.soft");
let view, shown;

function refresh() {
  if (!view.topic) return;
  const result = live[view.topic];
  const { stale, age_s } = freshness(view.topic) ?? {};
  const isUsable = Boolean(result) && result.converged !== false;
  const when = age_s == null ? "" : `${stale ? "STALE: from" : "From"} the state of ${duration(Math.max(0, age_s))} ago`;
  setText(age, isUsable ? when : result ? `No result: ${result.reason}` : `Nothing yet. ${view.absent ?? ""}`);
  age.parentElement.classList.toggle("is-stale", Boolean(stale));
  age.nextSibling.hidden = !isUsable;
  if (isUsable && live.model && result !== shown) view.show((shown = result));
}

function enter() {
  view?.leave?.();
  if (view?.hasMap) endStudy();
  const name = Object.hasOwn(views, location.hash.slice(1)) ? location.hash.slice(1) : "";
  [view, shown] = [views[name], null];
  for (const tab of $("nav").children) tab.ariaSelected = String(tab.value === name);
  $("#map").hidden = !view.hasMap;
  $("#views").hidden = !view.parts;
  fill($("#views"), h("section.view", { ariaLabel: view.title }, view.topic && age, h(".parts", {}, view.parts)));
  view.enter?.();
  refresh();
}

fill($("nav"), Object.entries(views).map(([value, { title }]) => h("button", { value, role: "tab", onclick: () => (location.hash = value) }, title)));
$("#user").value = localStorage.user ?? "";
$("#user").oninput = () => (localStorage.user = $("#user").value);
$("#sign-out").onclick = () => call("session", null, { method: "DELETE" }).then(() => location.reload());
addEventListener("hashchange", enter);
whenChanged(["pulse"], refresh);
whenChanged(["model"], enter);
enter();
stayConnected();
