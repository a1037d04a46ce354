import { h } from "./dom.js";
import { describe } from "./link.js";
import { showElement } from "./map.js";
import { Table } from "./table.js";
import { MARK, counted } from "./words.js";

const summary = h("p");
const table = new Table("Suspect meters", ["Point", "Trouble", ["Reads", 3], ["Sigmas off", 1]], (row) => showElement(row.id));

export default {
  title: "Meters",
  topic: "estimate",
  hasMap: true,
  absent: "Meters are checked when telemetry comes on the bus.",
  parts: [summary, table.element],
  show({ measurements, bad_points, wrong_status, unobservable, dropped_points }) {
    const row = (id, trouble, ...numbers) => ({ id, tone: "warning", cells: [describe(id), `${MARK.warning} ${trouble}`, numbers[0], numbers[1]] });
    summary.textContent = `The estimate rests on ${counted(measurements, "measurement")}.`;
    table.set([
      ...bad_points.map(({ point, value, residual }) => row(point, "contradicted by the others, and left out", value, residual)),
      ...wrong_status.map((branch) => row(`branch.${branch}`, "its flows contradict its status")),
      ...unobservable.map((bus) => row(`bus.${bus}`, "not observable, and filled in")),
      ...dropped_points.map((point) => row(point, "unknown or invalid")),
    ]);
  },
};
