// Pans and zooms a canvas. While it moves, the last drawing is moved, which costs the same at any size.

const SETTLE_MS = 120;
const MARGIN = 50;

export class Viewport {
  /** A point of the model is at (scale·x + left, scale·y + top) on the screen. */
  constructor(frame, canvas, { draw, click, hover }) {
    Object.assign(this, { frame, canvas, draw, scale: 1, left: 0, top: 0 });
    let press;
    const at = (event) => {
      const box = frame.getBoundingClientRect();
      return [event.clientX - box.left, event.clientY - box.top];
    };
    const isOnMap = (event) => event.target === frame || event.target === canvas;
    frame.addEventListener("wheel", (event) => {
      if (!isOnMap(event)) return;
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), ...at(event));
    }, { passive: false });
    frame.onpointerdown = (event) => {
      if (!isOnMap(event) || event.button) return;
      press = { from: at(event), left: this.left, top: this.top };
      frame.setPointerCapture(event.pointerId);
    };
    frame.onpointermove = (event) => {
      if (!press) return hover(isOnMap(event) && at(event));
      const [dx, dy] = at(event).map((value, axis) => value - press.from[axis]);
      press.hasMoved ||= Math.hypot(dx, dy) > 4;
      if (press.hasMoved) this.move(this.scale, press.left + dx, press.top + dy);
    };
    frame.onpointerup = (event) => {
      if (press && !press.hasMoved) click(at(event));
      press = null;
    };
    frame.onpointercancel = () => (press = null);
    frame.onpointerleave = () => hover(null);
    new ResizeObserver(() => (this.fitted ? this.fit(...this.fitted) : this.redraw())).observe(frame);
  }

  zoom(factor, x = this.frame.clientWidth / 2, y = this.frame.clientHeight / 2) {
    factor = Math.min(Math.max(this.scale * factor, 0.01), 5000) / this.scale;
    this.move(this.scale * factor, x - (x - this.left) * factor, y - (y - this.top) * factor);
  }

  move(scale, left, top) {
    Object.assign(this, { scale, left, top, fitted: null });
    const old = this.drawn ?? this;
    const factor = scale / old.scale;
    this.canvas.style.transform = `translate(${left - old.left * factor}px, ${top - old.top * factor}px) scale(${factor})`;
    clearTimeout(this.settling);
    this.settling = setTimeout(() => ((this.settling = null), this.redraw()), SETTLE_MS);
  }

  /** Show these points, at no more than `most` pixels to a unit. */
  fit(xs, ys, most) {
    const span = (values) => values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
    const [[x0, x1], [y0, y1]] = [span(xs), span(ys)];
    const { clientWidth: width, clientHeight: height } = this.frame;
    this.scale = Math.max(0.01, Math.min(most, (width - 3 * MARGIN) / (x1 - x0), (height - 2 * MARGIN) / (y1 - y0)));
    this.left = (width - this.scale * (x0 + x1)) / 2;
    this.top = (height - this.scale * (y0 + y1)) / 2;
    this.fitted = [xs, ys, most];
    this.redraw();
  }

  redraw() {
    const { canvas, scale, left, top, frame: { clientWidth: width, clientHeight: height } } = this;
    if (this.settling || !width) return;
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    canvas.style.transform = "";
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    this.drawn = { scale, left, top, width, height };
    this.draw(pen, this.drawn);
  }
}
