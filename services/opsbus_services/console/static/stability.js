import { plot } from "./chart.js";
import { h } from "./dom.js";
import { call, describe } from "./link.js";
import { Table } from "./table.js";
import { MARK, clock } from "./words.js";

const MOST_CURVES = 18;
const caption = h("b");
const chart = h(".chart");
let chosen;

async function draw(id) {
  chosen = id;
  const { answer, received, message } = await call("console/swing", { id }).catch((error) => error);
  if (id !== chosen) return;
  caption.textContent = answer ? `Swing curves of ${id}, from the state of ${clock(received)}` : `No curves for ${id}: ${message}`;
  const reach = (curve) => curve.y.reduce((most, angle) => Math.max(most, Math.abs((angle ?? curve.y[0]) - curve.y[0])), 0);
  const curves = (answer?.gen ?? []).map((unit, k) => ({ name: describe(`gen.${unit}`), x: answer.time_s, y: answer.angle_deg[k] }));
  const widest = curves.sort((a, b) => reach(b) - reach(a)).slice(0, MOST_CURVES);
  plot(chart, widest, { title: "Seconds after the fault" }, { title: "Degrees from the centre of inertia" });
}

const columns = ["Fault at", "Trips", ["Cleared, s", 3], "Result", ["Energy margin", 2], ["Widest angle, °", 0]];
const table = new Table("Faults", columns, (row) => draw(row.id));

export default {
  title: "Stability",
  topic: "stability",
  absent: "Faults are simulated when opsbus is started with --dynamics.",
  parts: [caption, chart, table.element],
  show({ faults }) {
    table.set(faults.map(({ id, fault_bus, tripped, clearing_s, stable, outcome, energy_margin, max_angle_deg }) => ({
      id,
      tone: stable ? "" : "warning",
      cells: [describe(`bus.${fault_bus}`), tripped.map(describe).join(", "), clearing_s, stable ? outcome : `${MARK.warning} ${outcome}`, energy_margin, max_angle_deg],
    })));
    if (!chosen && faults.length) draw(faults[0].id);
  },
  leave: () => (chosen = null),
};
