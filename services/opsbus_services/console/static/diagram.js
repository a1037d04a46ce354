// Draws the one-line diagram. The closer the view, the more it shows.

import { colour } from "./dom.js";
import { MARK, fixed } from "./words.js";

const SYMBOLS_AT = 22; // pixels to a typical branch
const LABELS_AT = 42;
const MOST_LABELS = 700;
const MOST_FLAGS = 25; // of the abnormal, in a view too far for other labels
const LOADINGS = [["light", 0.5, 1.5], ["medium", 0.8, 2.5], ["heavy", Infinity, 4]];

export class Diagram {
  /** `state` is a solved one or null. `flags` are {bus or branch, tone, text}, the worst first. */
  constructor(pen, view, model, state, flags) {
    Object.assign(this, { pen, view, model, state, flags });
    this.x = Float32Array.from(model.x, (x) => x * view.scale + view.left);
    this.y = Float32Array.from(model.y, (y) => y * view.scale + view.top);
    const sees = (a, b) => Math.max(this.x[a], this.x[b]) > -20 && Math.min(this.x[a], this.x[b]) < view.width + 20
      && Math.max(this.y[a], this.y[b]) > -20 && Math.min(this.y[a], this.y[b]) < view.height + 20;
    this.buses = [...model.bus.keys()].filter((k) => sees(k, k));
    this.branches = [...model.from.keys()].filter((k) => sees(model.from[k], model.to[k]));
    this.room = Math.min(view.scale, 0.6 * Math.sqrt((view.width * view.height) / this.buses.length)); // less, in a crowd
    this.size = Math.min(1, Math.max(0.25, this.room / 60));
    this.taken = new Set();
    this.colours = Object.fromEntries(["map", "ink", "soft", "light", "medium", "heavy", "critical", "warning", "study"].map((name) => [name, colour(name)]));
  }

  ends(k) {
    const { x, y, model: { from, to, lane } } = this;
    const [dx, dy] = [x[to[k]] - x[from[k]], y[to[k]] - y[from[k]]];
    const aside = (7 * this.size * lane[k]) / (Math.hypot(dx, dy) || 1);
    return [x[from[k]] - dy * aside, y[from[k]] + dx * aside, x[to[k]] - dy * aside, y[to[k]] + dx * aside];
  }

  along(k, share) {
    const [x0, y0, x1, y1] = this.ends(k);
    return [x0 + (x1 - x0) * share, y0 + (y1 - y0) * share, Math.atan2(y1 - y0, x1 - x0), Math.hypot(x1 - x0, y1 - y0)];
  }

  loading(k) {
    return this.state && this.model.rating(k, this.state) ? this.state.mva[k] / this.model.rating(k, this.state) : 0;
  }

  /** The bus or branch under a point of the screen. */
  pick(x, y) {
    const nearest = (items, distance, reach) => items.reduce((best, k) => (distance(k) < reach ? ((reach = distance(k)), k) : best), null);
    const bus = nearest(this.buses, (k) => Math.hypot(this.x[k] - x, this.y[k] - y), 12 * this.size);
    if (bus !== null) return { bus };
    const branch = nearest(this.branches, (k) => {
      const [x0, y0, x1, y1] = this.ends(k);
      const share = Math.min(1, Math.max(0, ((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2)));
      return Math.hypot(x0 + (x1 - x0) * share - x, y0 + (y1 - y0) * share - y);
    }, 7);
    return branch === null ? null : { branch };
  }

  draw() {
    const { state, size, flags } = this;
    const kind = (k) => (state?.mva[k] < 0 ? "open" : LOADINGS.find(([, below]) => this.loading(k) < below)[0]);
    const kinds = Map.groupBy(this.branches, kind);
    const flagged = (tone) => flags.filter((flag) => flag.tone === tone && "branch" in flag).map((flag) => flag.branch);
    this.lines(flagged("study"), "study", 12, [], 0.35);
    this.lines(flagged("warning"), "warning", 3 + 8 * size);
    for (const [name, , width] of LOADINGS) this.lines(kinds.get(name), name, Math.max(0.7, width * size));
    this.lines(kinds.get("open"), "medium", 1 + size, [5, 5]);
    this.lines(flagged("critical"), "critical", 2 + 4.5 * size);
    if (this.room >= SYMBOLS_AT) for (const k of this.branches) this.branchSymbols(k, kind(k));
    for (const k of this.buses) this.busSymbols(k);
    for (const flag of flags.toReversed()) if ("bus" in flag) this.busFlag(flag);
    this.labels();
  }

  lines(branches = [], name, width, dashes = [], alpha = 1) {
    const { pen } = this;
    Object.assign(pen, { strokeStyle: this.colours[name], lineWidth: width, globalAlpha: alpha });
    pen.setLineDash(dashes);
    for (const k of branches) { // one by one: a browser is slow to fill a path that crosses itself
      const [x0, y0, x1, y1] = this.ends(k);
      pen.beginPath();
      pen.moveTo(x0, y0);
      pen.lineTo(x1, y1);
      pen.stroke();
    }
    pen.setLineDash([]);
    pen.globalAlpha = 1;
  }

  circle(x, y, radius, fill, stroke) {
    const pen = Object.assign(this.pen, { fillStyle: this.colours[fill], strokeStyle: this.colours[stroke], lineWidth: 1.5 });
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    if (fill) pen.fill();
    if (stroke) pen.stroke();
  }

  arrow(x, y, angle, length, name) {
    const pen = Object.assign(this.pen, { fillStyle: this.colours[name] });
    pen.beginPath();
    for (const turn of [0, 2.4, -2.4]) pen.lineTo(x + length * Math.cos(angle + turn), y + length * Math.sin(angle + turn));
    pen.fill();
  }

  branchSymbols(k, kind) {
    const { size, state } = this;
    const [x, y, angle, length] = this.along(k, 0.72);
    if (length < 25) return;
    if (this.model.is_transformer[k]) {
      for (const [fill, stroke] of [["map"], [null, "medium"]]) {
        for (const side of [-3.5, 3.5]) this.circle(x + side * size * Math.cos(angle), y + side * size * Math.sin(angle), 6 * size, fill, stroke);
      }
    }
    if (state?.p_mw[k]) this.arrow(...this.along(k, 0.25).slice(0, 2), angle + Math.PI * (state.p_mw[k] < 0), (kind === "heavy" ? 9 : 6.5) * size, kind);
  }

  busSymbols(k) {
    const { pen, size, state, x: { [k]: x }, y: { [k]: y } } = this;
    const units = this.model.units.get(k);
    const name = state?.vm_pu[k] === 0 ? "light" : "heavy";
    if (this.room < SYMBOLS_AT) {
      pen.fillStyle = this.colours[units ? "heavy" : "medium"];
      if (units || this.room > 10) pen.fillRect(x - 1.2, y - 1.2, 2.4, 2.4);
      return;
    }
    pen.fillStyle = this.colours[name];
    pen.fillRect(x - 12 * size, y - 3 * size, 24 * size, 6 * size);
    if (state?.load_mw[k] > 0) {
      pen.fillRect(x - 8 * size - 0.5, y, 1, 10 * size);
      this.arrow(x - 8 * size, y + 11 * size, Math.PI / 2, 4.5 * size, name);
    }
    if (units) {
      pen.fillRect(x - 0.75, y - 10 * size, 1.5, 10 * size);
      this.circle(x, y - 17 * size, 8 * size, "map", units.some((unit) => state?.gen_mw[unit]) ? "heavy" : "light");
      Object.assign(pen, { fillStyle: pen.strokeStyle, font: `${14 * size}px sans-serif`, textAlign: "center", textBaseline: "middle" }).fillText("~", x, y - 17 * size);
    }
    this.claim(x - 11 * size, y - (units ? 24 : 3) * size, 22 * size, (units ? 27 : 6) * size, true);
  }

  busFlag({ bus, tone }) {
    const [x, y, radius] = [this.x[bus], this.y[bus], 3 + 7 * this.size];
    if (tone === "study") return this.circle(x, y, radius + 12, null, tone);
    if (tone === "warning") return this.arrow(x, y, -Math.PI / 2, 1.3 * radius, tone);
    Object.assign(this.pen, { fillStyle: this.colours[tone] }).fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
  }

  /** Takes a box of the screen, unless some of it is taken. */
  claim(x, y, width, height, anyway) {
    const cells = [];
    for (let i = x >> 2; i <= (x + width) >> 2; i++) for (let j = y >> 2; j <= (y + height) >> 2; j++) cells.push(i * 4096 + j);
    if (!anyway && cells.some((cell) => this.taken.has(cell))) return false;
    for (const cell of cells) this.taken.add(cell);
    return true;
  }

  /** Lines of text, at the first free one of some places. Each is [x, y, side to extend to]. */
  label(lines, places, ink, ground) {
    const pen = Object.assign(this.pen, { font: `${ground ? "bold 13" : "12"}px system-ui, sans-serif`, textAlign: "center", textBaseline: "middle" });
    const [width, height] = [Math.max(...lines.map((text) => pen.measureText(text).width)) + (ground ? 10 : 2), 13 * lines.length + (ground ? 7 : 0)];
    const centres = places.map(([x, y, side = 0]) => [x + (side * width) / 2, y]);
    const [x, y] = centres.find(([x, y]) => x > 0 && y > 0 && x < this.view.width && y < this.view.height && this.claim(x - width / 2, y - height / 2, width, height)) ?? [];
    if (x === undefined) return false;
    if (ground) Object.assign(pen, { fillStyle: this.colours[ground] }).fillRect(x - width / 2, y - height / 2, width, height);
    Object.assign(pen, { fillStyle: ink, strokeStyle: this.colours.map, lineWidth: 4, lineJoin: "round" });
    lines.forEach((text, n) => {
      const at = [text, x, y + 13 * (n - (lines.length - 1) / 2) + 1];
      if (!ground) pen.strokeText(...at);
      pen.fillText(...at);
    });
    return true;
  }

  placesFor({ bus, branch }) {
    if (branch !== undefined) return [0.5, 0.4, 0.6].map((share) => this.along(branch, share).slice(0, 2));
    const [x, y, aside] = [this.x[bus], this.y[bus], 12 * this.size + 7];
    return [[x + aside, y, 1], [x - aside, y, -1], [x, y + 28], [x, y - 24]];
  }

  labels() {
    const { model, state, colours } = this;
    const isClose = this.room >= LABELS_AT;
    let room = isClose ? MOST_LABELS : MOST_FLAGS;
    for (const flag of this.flags) {
      const text = [MARK[flag.tone], "bus" in flag && model.label(flag.bus), flag.text].filter(Boolean).join("  ");
      if (room && text) room -= this.label([text], this.placesFor(flag), flag.tone === "warning" ? colours.ink : "#fff", flag.tone);
    }
    if (!isClose) return;
    const flagged = (kind) => new Set(this.flags.map((flag) => flag[kind]));
    const [buses, branches] = [flagged("bus"), flagged("branch")];
    for (const bus of this.buses.filter((k) => !buses.has(k)).slice(0, MOST_LABELS)) {
      const voltage = state ? [state.vm_pu[bus] ? fixed(state.vm_pu[bus], 3) : "dead"] : [];
      this.label([model.label(bus), ...voltage], this.placesFor({ bus }), colours.ink);
    }
    for (const branch of state ? this.branches.filter((k) => !branches.has(k)).slice(0, MOST_LABELS) : []) {
      const flow = model.rating(branch, state) ? `${fixed(100 * this.loading(branch), 0)}%` : `${fixed(state.mva[branch], 0)} MVA`;
      this.label([state.mva[branch] < 0 ? "open" : flow], this.placesFor({ branch }), colours.soft);
    }
  }
}
