// Numbers, times and elements as people read them.

export const MARK = { critical: "■", warning: "▲" };

const formats = [];
export function fixed(value, digits = 1) {
  formats[digits] ??= new Intl.NumberFormat("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" });
  return value == null ? "–" : formats[digits].format(value);
}
export const signed = (value, digits = 1) => (value > 0 ? "+" : "") + fixed(value, digits);
export const counted = (count, one, many = `${one}s`) => `${fixed(count, 0)} ${count === 1 ? one : many}`;
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
export const dated = (seconds) => new Date(seconds * 1000).toLocaleString("sv-SE");
export const sentence = (text) => (/^([a-z]+\.\d|interface\.)/.test(text) ? text : text.charAt(0).toUpperCase() + text.slice(1));

export function duration(seconds) {
  if (seconds < 120) return `${fixed(seconds, seconds < 10 ? 1 : 0)} s`;
  return seconds < 7200 ? `${fixed(seconds / 60, 0)} min` : `${fixed(seconds / 3600, 1)} h`;
}

const SUPPLY = {
  generation: (value) => `${fixed(value)} MW`,
  reactive: (value) => `${fixed(value)} Mvar`,
  reserve: (value, limit) => `${fixed(Math.abs(value - limit))} MW of reserve lacking`,
  lost_load: (value) => `${fixed(value)} MW of load cut off`,
};

/** Passing a limit of the network now is critical. Passing one of the supply is an alert, and a known one is no more. */
export const toneOf = ({ kind, known }) => (known || kind in SUPPLY ? "warning" : "critical");

/** What follows a verdict: ", but 3 of 9 branches have no rating". */
export const but = (caveats) => (caveats?.length ? `, but ${caveats.join("; ")}` : "");

/** A branch's share of its limit, a bus's voltage, or an amount of power. */
export function level({ kind, element, value, limit }) {
  if (value == null) return "no solution";
  if (kind in SUPPLY) return SUPPLY[kind](value, limit);
  if (kind === "interface") return `${fixed(value)} MW`;
  return element.startsWith("bus.") ? `${fixed(value, 3)} pu` : `${fixed((100 * value) / limit, 1)}%`;
}
