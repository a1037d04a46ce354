// The operating state, and the warning that nothing on the page is current.

import { $, setText } from "./dom.js";
import { freshness, isConnected, isCurrent, live, now, session, sincePulse, whenChanged } from "./link.js";
import { MARK, clock, counted, duration, fixed } from "./words.js";

const MARKS = { alert: MARK.warning, restorative: MARK.warning, emergency: MARK.critical, extreme: MARK.critical, unknown: "?" };

/** Why the page cannot speak for the grid, if it cannot. */
function doubt() {
  const { pulse, status, powerflow, estimate } = live;
  if (!isConnected()) return pulse ? `DISCONNECTED for ${duration(sincePulse())}: nothing here is current` : "NOT CONNECTED";
  if (!pulse.bus) return "DISCONNECTED from the bus: nothing here is current";
  if (!status || freshness("status")?.stale) return "STALE: the alarms service is silent, so the grid's security is unknown";
  if (status.storage_error) return `NOTHING CAN BE STORED (${status.storage_error}): alarms and advice are not current`;
  if (!status.stale) return "";
  if (powerflow?.implausible) return `INPUT NOT BELIEVED: ${powerflow.reason}`;
  if (powerflow?.converged === false) return `NO SOLUTION: ${powerflow.reason}`;
  if (estimate?.converged === false) return `NO ESTIMATE: ${estimate.reason}`;
  return powerflow ? "STALE: there is no current assessment, so the grid's security is unknown" : "NO DATA: waiting for the first input";
}

function summary() {
  const { powerflow, contingency, stability } = live;
  const parts = [powerflow?.violation_count && `${counted(powerflow.violation_count, "limit")} passed now`];
  if (isCurrent("contingency")) parts.push(`${contingency.insecure ? fixed(contingency.insecure, 0) : "none"} of ${counted(contingency.checked, "outage")} insecure`);
  if (isCurrent("contingency")) parts.push(contingency.known_count && counted(contingency.known_count, "known violation"));
  if (isCurrent("stability")) parts.push(`${stability.unstable || "none"} of ${counted(stability.checked, "fault")} unstable`, stability.failed && `${stability.failed} undecided`);
  return parts.filter(Boolean).join(" · ").replace(/^none/, "None");
}

function show() {
  const why = doubt();
  const state = why ? "unknown" : live.status.operating_state;
  const age = freshness("powerflow")?.age_s;
  const flow = live.powerflow?.converged ? live.powerflow : {};
  document.body.classList.toggle("stale", Boolean(why));
  document.body.classList.toggle("blind", !(isConnected() && live.pulse.bus));
  document.body.classList.toggle("viewer", session.role === "viewer");
  $("#blind").hidden = !why;
  $("#sign-out").hidden = !session.needs_token;
  $("#state").className = state;
  document.title = `${state} · ${live.model?.name ?? ""} · opsbus`;
  const texts = {
    blind: why,
    state: `${MARKS[state] ?? ""} ${state}`.trim(),
    grid: live.model?.name ?? "opsbus",
    summary: why ? "" : summary(),
    caveats: why || !live.status.caveats.length ? "" : `${MARK.warning} But ${live.status.caveats.join("; ")}`,
    age: age == null ? "–" : duration(Math.max(0, age) + sincePulse()),
    demand: `${fixed(flow.demand_mw, 0)} MW`,
    losses: `${fixed(flow.losses_mw, flow.losses_mw < 100 ? 1 : 0)} MW`,
    clock: clock(now()),
  };
  for (const [id, text] of Object.entries(texts)) setText($(`#${id}`), text);
}

whenChanged(["pulse"], show);
setInterval(show, 500);
