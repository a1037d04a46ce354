import { asDates, plot } from "./chart.js";
import { h } from "./dom.js";
import { describe } from "./link.js";
import { Table } from "./table.js";
import { MARK, dated } from "./words.js";

const chart = h(".chart");
const table = new Table("Tap schedule", ["Time", "Device", ["From", 4], ["To", 4], ["Steps", 0], "Advice"]);

export default {
  title: "Taps",
  topic: "taps",
  absent: "The schedule needs tap changers, and a forecast on the bus.",
  parts: [chart, table.element],
  show(plan) {
    const isAmong = (moves, { element, period }) => moves.some((move) => move.element === element && move.period === period);
    const advice = (move) => (isAmong(plan.moves, move) ? "move now" : isAmong(plan.withheld, move) ? `${MARK.warning} withheld: not cleared for security` : "");
    table.set(plan.schedule.map((move) => ({ cells: [dated(move.time), describe(move.element), move.before, move.after, move.steps, advice(move)] })));
    const curve = (name, y) => ({ name, x: asDates(plan.times), y, mode: "lines+markers", line: { shape: "hv" } });
    plot(chart, [curve("With the schedule", plan.deviation_pu), curve("Taps left alone", plan.deviation_before_pu)], {}, { title: "Sum of voltage errors, pu" });
  },
};
