// The standing advice: why, what to move, what that does, and what it costs.

import { $, fill, h, setText } from "./dom.js";
import { command, describe, freshness, live, now, whenChanged } from "./link.js";
import { MARK, but, clock, counted, duration, fixed, level, sentence, signed } from "./words.js";

const MOST_ROWS = 50;
const READING_MS = 1000; // new advice must not take a click that was meant for the last
const expiry = h("span.soft");
let shown, buttons;

function grid(titles, rows) {
  const cell = (tag) => (content, k) => h(k ? `${tag}.number` : tag, {}, content);
  const lines = rows.slice(0, MOST_ROWS).map((row) => h("tr", {}, row.map(cell("td"))));
  return rows.length && [h("table", {}, h("tr", {}, titles.map(cell("th"))), lines), rows.length > MOST_ROWS && h("p.soft", {}, `and ${rows.length - MOST_ROWS} more`)];
}

function effect({ element, contingency, before, after, limit }) {
  const tone = contingency ? "warning" : "critical";
  const isLeft = after == null || (after - limit) * Math.sign(before - limit) > 1e-3 * limit;
  const marked = (value) => h(`span.${tone}`, {}, `${MARK[tone]} ${level({ element, value, limit })}`);
  const where = [describe(element), contingency && h("span.soft", {}, ` if ${contingency} is lost`)];
  return [where, marked(before), isLeft ? marked(after) : level({ element, value: after, limit })];
}

function relief({ element, contingency, per_mw, per_hundredth_pu }) {
  const unit = { branch: "MVA", bus: "pu" }[element.split(".")[0]] ?? "MW";
  const amount = `${(per_mw ?? per_hundredth_pu).toPrecision(2)} ${unit} for each ${per_mw == null ? "0.01 pu" : "MW"}`;
  return h("small.soft", {}, ` relieves ${element} by ${amount}${contingency ? `, if ${contingency} is lost` : ""}`);
}

function move({ id, delta_mw, p_mw, vm_pu, delta_vm_pu, relieves }) {
  const voltage = Math.abs(delta_vm_pu) >= 5e-5 ? `${fixed(vm_pu, 3)} (${signed(delta_vm_pu, 3)})` : "–";
  return [[describe(`gen.${id}`), relieves && relief(relieves)], h("b", {}, signed(delta_mw)), fixed(p_mw), voltage];
}

function details(advice) {
  const plans = live.corrective?.advice === advice.id ? live.corrective.plans : [];
  const left = advice.uncovered.slice(0, 5).map(({ id, reason, why }) =>
    h("li", {}, `${id === "base" ? "Now" : describe(id)}: ${reason}${why ? `; ${why}` : ""}`, plans.some((plan) => plan.id === id && plan.solved) && " (it has a corrective plan, under Outages)"));
  const next = advice.next_actions;
  const [reason = "", ...others] = advice.reasons.map(sentence);
  return h(".scroll", {},
    others.length ? h("details", {}, h("summary", {}, reason), h("ul", {}, others.map((text) => h("li", {}, text)))) : h("p", {}, reason),
    grid(["Move", "MW", "To MW", "Voltage, pu"], advice.setpoints.toSorted((a, b) => Math.abs(b.delta_mw) - Math.abs(a.delta_mw)).map(move)) || h("p", {}, "No move helps."),
    grid(["Last resort, by hand: shed", "MW"], advice.shedding.map(({ bus, p_mw }) => [describe(`bus.${bus}`), fixed(p_mw)])),
    grid(["Keep below, for stability", "MW"], advice.caps.map(({ id, p_max_mw }) => [describe(`gen.${id}`), fixed(p_max_mw)])),
    grid(["Effect", "Before", "After"], advice.effects.map(effect)),
    advice.harm && h("p.warning", {}, `${MARK.warning} ${sentence(advice.harm)}`),
    next && h("p.soft", {}, `By a linear estimate, ${counted(next.count, "more action")} would take ${fixed(next.excess_pct, 0)}% off the violations in all${next.cured.length ? `, and cure ${next.cured.slice(0, 5).join(", ")}` : ""}.`),
    left.length && [h("h3", {}, `Still insecure: ${fixed(advice.uncovered_count, 0)}`), h("ul", {}, left)]);
}

function answers(advice) {
  if (buttons?.id !== advice.id) {
    const button = (spec, action, text) => h(spec, { disabled: true, onclick: () => command(action, advice.id) }, text);
    const pair = [button("button.order.primary", "accept", "Accept"), button("button.order", "dismiss", "Dismiss")];
    setTimeout(() => pair.forEach((one) => (one.disabled = false)), READING_MS);
    buttons = { id: advice.id, pair };
  }
  const [accept, dismiss] = buttons.pair;
  if (advice.status === "accepted") return h("b", {}, `✓ Accepted by ${advice.user || "a user"} at ${clock(advice.accepted_at)}`);
  return [advice.setpoints.length && !advice.shedding.length && accept, dismiss];
}

function show() {
  const advice = live.setpoint;
  const stands = advice && advice.status !== "withdrawn" && !freshness("setpoint")?.stale && !live.status?.stale;
  if (stands) setText(expiry, `expires in ${duration(Math.max(0, advice.expires - now()))}`);
  const isInsecure = ["alert", "emergency", "extreme"].includes(live.status?.operating_state);
  const key = [advice?.time, stands, !stands && isInsecure, live.model?.id, live.corrective?.plans.length].join();
  if (key === shown) return;
  shown = key;
  $("#advice").classList.toggle("open", Boolean(stands && advice.status === "recommended"));
  if (!stands) {
    const last = advice?.status === "withdrawn" && ` The last was withdrawn at ${clock(advice.time)}: ${advice.reasons[0]}.`;
    const hope = isInsecure && " The grid is not secure. Unless it was dismissed, advice follows once it is verified.";
    return fill($("#advice"), h("h2", {}, "Advice"), h("p.soft", {}, "None stands.", hope, last));
  }
  const verdict = advice.secure
    ? ["Verified: secure afterwards", h("span.warning", {}, but(advice.caveats))]
    : h("span.warning", {}, `${MARK.warning} Verified: not secure afterwards`);
  const cost = advice.cost_of_security != null && h("", {}, "Costs ", h("b", {}, `${signed(advice.cost_of_security, 0)} $/h`));
  fill($("#advice"),
    h(".bar", {}, h("h2.wide", {}, `Advice: change ${counted(advice.setpoints.length, "unit")}`), expiry),
    details(advice),
    h(".bar", {}, h("span.wide", {}, verdict, cost), answers(advice)));
}

whenChanged(["pulse", "setpoint", "model"], show);
