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
  show({ measurements, bad_points, wrong_status, wrong_taps, wrong_shunts, suspect_buses, critical_points, noise_ratio, unobservable, dropped_points }) {
    const row = (id, trouble, ...numbers) => ({ id, tone: "warning", cells: [describe(id), `${MARK.warning} ${trouble}`, numbers[0], numbers[1]] });
    const noise = noise_ratio > 1 ? ` Their noise is ${noise_ratio.toFixed(1)} times their sigmas.` : "";
    summary.textContent = `The estimate rests on ${counted(measurements, "measurement")}.${noise}`;
    table.set([
      ...bad_points.map(({ point, value, residual }) => row(point, "contradicted by the others, and left out", value, residual)),
      ...wrong_status.map((branch) => row(`branch.${branch}`, "its flows contradict its status")),
      ...wrong_taps.map(({ id, reported, estimated }) => row(`branch.${id}`, `its flows put its tap at ${estimated.toFixed(4)}`, reported)),
      ...wrong_shunts.map(({ id, reported, estimated }) => row(`bus.${id}`, `the flows put its shunt at ${estimated.toFixed(1)} Mvar`, reported)),
      ...suspect_buses.map((bus) => row(`bus.${bus}`, "beside a misfit of unknown cause")),
      ...unobservable.map((bus) => row(`bus.${bus}`, "not observable, and filled in")),
      ...dropped_points.map((point) => row(point, "unknown or invalid")),
      ...critical_points.map((id) => ({ id, cells: [describe(id), "critical: no other meter can check it", undefined, undefined] })),
    ]);
  },
};
