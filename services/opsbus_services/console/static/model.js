// The grid's drawing and its names. Columns are in the model's order.

export class Model {
  constructor(columns) {
    Object.assign(this, columns);
    this.position = new Map(this.bus.map((id, k) => [id, k]));
    this.units = Map.groupBy(this.gen_bus.keys(), (unit) => this.gen_bus[unit]);
    this.lane = new Float32Array(this.from.length); // parallel branches run side by side
    const ends = (k) => Math.min(this.from[k], this.to[k]) * this.bus.length + Math.max(this.from[k], this.to[k]);
    for (const twins of Map.groupBy(this.from.keys(), ends).values()) {
      twins.forEach((k, n) => (this.lane[k] = (n - (twins.length - 1) / 2) * Math.sign(this.to[k] - this.from[k])));
    }
  }

  label(bus) {
    return `${this.bus[bus]} ${this.bus_name[bus] ?? ""}`.trim();
  }

  /** Where "bus.14", "branch.7" or "gen.3" is: a bus or a branch, by position. An interface is at its first branch. */
  locate(element) {
    if (Object.hasOwn(this.interfaces, element)) return { branch: this.interfaces[element][0] };
    const [, kind, id] = /^(bus|branch|gen)\.(\d+)/.exec(element) ?? [];
    if (kind === "branch") return id - 1 in this.from ? { branch: id - 1 } : null;
    const bus = kind === "gen" ? this.gen_bus[id - 1] : this.position.get(Number(id));
    return bus === undefined ? null : { bus };
  }

  /** In MVA: the one that has arrived live, or else the model's. */
  rating(branch, state) {
    return state?.rating_mva[branch + 1] ?? this.rating_mva[branch];
  }

  describe(element) {
    const place = /^(bus|branch|gen)\.\d+$/.test(element) && this.locate(element);
    if (!place) return element;
    const { bus, branch } = place;
    if (element.startsWith("bus.")) return this.bus_name[bus] ? `${element} (${this.bus_name[bus]})` : element;
    if (element.startsWith("gen.")) return `${element} (bus ${this.label(bus)})`;
    const circuit = this.lane[branch] && this.circuit[branch] ? `, circuit ${this.circuit[branch]}` : "";
    return `${element} (${this.label(this.from[branch])} to ${this.label(this.to[branch])}${circuit})`;
  }

  /** The elements that the whole of some typing can mean. No word of it is passed over. */
  meanings(typed) {
    const text = typed.trim().toLowerCase();
    const [first] = text.split(" ");
    const name = /^\d+$/.test(text) ? `bus.${text}` : first;
    if (/^(bus|branch|gen)\.\d+$/.test(name)) {
      const plain = name.replace(/\.0+(?=\d)/, ".");
      return this.locate(plain) && (text === first || text === this.describe(plain).toLowerCase()) ? [plain] : [];
    }
    const where = (test) => this.bus.filter((_, k) => test(this.bus_name[k]?.toLowerCase() ?? "", k)).map((id) => `bus.${id}`);
    const exact = where((own, k) => own === text || this.label(k).toLowerCase() === text);
    return !text ? [] : exact.length ? exact : where((own) => own.includes(text));
  }

  /** The elements that some typing may mean, best first. */
  search(typed, most) {
    const text = typed.trim().toLowerCase();
    const exact = [text.split(" ")[0], `bus.${text}`].filter((name) => /^\w+\.\d+$/.test(name) && this.locate(name));
    const named = text ? this.bus.filter((_, k) => this.label(k).toLowerCase().includes(text)) : [];
    return [...new Set([...exact, ...named.slice(0, most).map((id) => `bus.${id}`)])];
  }
}
