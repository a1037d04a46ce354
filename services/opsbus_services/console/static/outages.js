import { describe, live } from "./link.js";
import { showOutage } from "./map.js";
import { Table } from "./table.js";
import { MARK, counted, fixed, level, signed } from "./words.js";

export const OUTAGE_COLUMNS = ["Outage", "Result", ["Loading, %", 1], ["Lowest pu", 3], ["Highest pu", 3], ["Load lost, MW", 1]];

export function outageRow({ id, outcome, known, violations, max_loading_pct, vm_min_pu, vm_max_pu, lost_load_mw }) {
  const [worst, ...others] = violations.filter((one) => !one.existing && !one.known);
  const knownCount = violations.filter((one) => one.known && !one.existing).length;
  const calm = known ? "no solution, as is known" : knownCount ? counted(knownCount, "known violation") : violations.length ? "no worse" : "survived";
  const trouble = outcome === "diverged" && !known ? "no solution" : worst && `${worst.element}: ${level(worst)}${others.length ? `, and ${others.length} more` : ""}`;
  const result = trouble ? `${MARK.warning} ${trouble}` : calm;
  return { id, tone: trouble && "warning", cells: [describe(id), result, max_loading_pct, vm_min_pu, vm_max_pu, lost_load_mw] };
}

function inWords(plan) {
  if (!plan?.solved) return plan && `none: ${plan.reason}`;
  const moves = plan.setpoints.toSorted((a, b) => Math.abs(b.delta_mw) - Math.abs(a.delta_mw)).map(({ id, delta_mw }) => `gen.${id} ${signed(delta_mw)} MW`);
  const shed = plan.shedding.reduce((sum, cut) => sum + cut.p_mw, 0);
  return [shed && `shed ${fixed(shed)} MW`, ...moves.slice(0, 3), moves.length > 3 && `${moves.length - 3} more`].filter(Boolean).join(", ");
}

const table = new Table("Worst outages", [...OUTAGE_COLUMNS, "Corrective plan"], (row) => showOutage(row.id, true));

export default {
  title: "Outages",
  topic: "contingency",
  hasMap: true,
  parts: [table.element],
  show({ contingencies }) {
    const plans = new Map(live.corrective?.plans.map((plan) => [plan.id, plan]));
    const rows = contingencies.map(outageRow);
    for (const row of rows) row.cells.push(inWords(plans.get(row.id)));
    table.set(rows);
  },
};
