import { asDates, plot } from "./chart.js";
import { h } from "./dom.js";
import { Table } from "./table.js";

const chart = h(".chart");
const table = new Table("Solver latency", ["Result", ["Solves", 0], ["Solver median, ms", 1], ["Solver 99%, ms", 1], ["From input median, ms", 1], ["From input 99%, ms", 1]]);
const inMs = (seconds) => seconds.map((value) => 1000 * value);

export default {
  title: "Latency",
  topic: "latency",
  parts: [chart, table.element],
  show(byTopic) {
    const all = Object.entries(byTopic).sort();
    table.set(all.map(([topic, { time, solve, pipeline }]) => ({ cells: [topic, time.length, ...inMs(solve), ...inMs(pipeline)] })));
    plot(chart, all.map(([name, { time, pipeline_s }]) => ({ name, x: asDates(time), y: inMs(pipeline_s) })), {}, { title: "From input to result, ms", type: "log", dtick: "D2" });
  },
};
