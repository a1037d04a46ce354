// Line charts. Plotly is large, so it is fetched only when the first one is drawn.

import { colour, h } from "./dom.js";

const LINES = ["#2f373d", "#3b6ea5", "#4f8a7b", "#8a6fa8", "#8c7b62", "#8a949c"];
let loading;

/** Each trace is {name, x, y}. Plotly reads markup in names, so they are escaped. */
export async function plot(element, traces, xaxis, yaxis) {
  loading ??= new Promise((onload, fail) => document.head.append(h("script", { src: "static/plotly.js", onload, onerror: () => ((loading = null), fail()) })));
  await loading;
  const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
  const axis = ({ title, ...more }) => ({ title: { text: title }, gridcolor: colour("ground"), zeroline: false, automargin: true, ...more });
  const data = traces.map((trace, k) => ({ mode: "lines", ...trace, name: escaped(trace.name), line: { width: 1.8, dash: ["solid", "dash", "dot"][Math.floor(k / LINES.length) % 3], ...trace.line } }));
  const layout = { xaxis: axis(xaxis), yaxis: axis(yaxis), colorway: LINES, margin: { t: 10, r: 10, b: 40 }, paper_bgcolor: "#0000", plot_bgcolor: "#fafafa", uirevision: 1, showlegend: true };
  await globalThis.Plotly.react(element, data, layout, { displayModeBar: false, responsive: true });
}

export const asDates = (times) => times.map((seconds) => new Date(seconds * 1000));
