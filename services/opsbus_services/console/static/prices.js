import { describe } from "./link.js";
import { showElement } from "./map.js";
import { Table } from "./table.js";

const prices = new Table("Prices", ["Bus", ["$/MWh", 3], ["Energy", 3], ["Losses", 3], ["Congestion", 3], ["$/Mvarh", 4]], (row) => showElement(row.id));
const payments = new Table("Settlement", ["Party", "Element", ["MW", 1], ["Mvar", 1], ["For P, $/h", 2], ["For Q, $/h", 2], ["Paid, $/h", 2]]);

export default {
  title: "Prices",
  topic: "prices",
  absent: "Prices need a case with costs.",
  parts: [prices.element, payments.element],
  show(market) {
    const columns = ["p", "energy", "losses", "congestion", "q"].map((part) => market[`price_${part}`]);
    const rows = market.bus.map((bus, k) => ({ id: `bus.${bus}`, cells: [describe(`bus.${bus}`), ...columns.map((column) => column[k])] }));
    prices.set(rows.sort((a, b) => b.cells[1] - a.cells[1]));
    payments.set(market.settlement.map((one) => ({ cells: [one.party, describe(one.element), one.p_mw, one.q_mvar, one.payment_p, one.payment_q, one.payment] })));
  },
};
