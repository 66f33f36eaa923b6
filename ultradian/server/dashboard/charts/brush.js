// Drawing on a chart in the units of its data: session seconds across, values up.

import { colour } from "../common/dom.js";

export class Brush {
  constructor(plot, sessionStart) {
    this.plot = plot;
    this.x = (t) => plot.valToPos(sessionStart + t, "x", true);
    this.y = (value) => plot.valToPos(value, "y", true);
    this.timeAt = (x) => plot.posToVal(x, "x", true) - sessionStart;
  }

  clipped(paint) {
    const { ctx, bbox } = this.plot;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    paint(this);
    ctx.restore();
  }

  fill(from, to, top, height, style, alpha = 1) {
    const { ctx } = this.plot;
    const left = Math.round(this.x(from));
    ctx.globalAlpha = alpha;
    ctx.fillStyle = style;
    ctx.fillRect(left, top, Math.max(Math.round(this.x(to)) - left, alpha < 1 ? 0 : 1), height);
    ctx.globalAlpha = 1;
  }

  band(from, to, name, alpha) {
    this.fill(from, to, this.plot.bbox.top, this.plot.bbox.height, colour(name), alpha);
  }

  box(from, to, low, high, name) {
    this.fill(from, to, this.y(high), this.y(low) - this.y(high), colour(name));
  }

  strip(from, to, name) {
    this.fill(from, to, this.plot.bbox.top, 6 * devicePixelRatio, colour(name));
  }

  // No data: hatched, and never too thin to see.
  gap(from, to) {
    const { ctx, bbox } = this.plot;
    const left = Math.max(this.x(from), bbox.left - 5);
    const right = Math.min(Math.max(this.x(to), this.x(from) + 2), bbox.left + bbox.width + 5);
    if (right <= left) return;
    ctx.save();
    ctx.beginPath();
    ctx.rect(left, bbox.top, right - left, bbox.height);
    ctx.fillStyle = colour("page");
    ctx.fill();
    ctx.clip();
    this.stroke("unscored", 1, [], () => {
      for (let x = left - bbox.height; x < right; x += 9 * devicePixelRatio) {
        ctx.moveTo(x, bbox.top + bbox.height);
        ctx.lineTo(x + bbox.height, bbox.top);
      }
    });
    ctx.restore();
  }

  // A column reaches back to the one before, unless spectra are missing between them.
  image({ canvas, t, topHz, widest }) {
    const { ctx } = this.plot;
    ctx.imageSmoothingEnabled = false;
    t.forEach((end, i) => {
      const left = Math.floor(this.x(i && end - t[i - 1] <= widest ? t[i - 1] : end - 30));
      ctx.drawImage(canvas, i, 0, 1, canvas.height, left, this.y(topHz), Math.ceil(this.x(end)) - left, this.y(0.25) - this.y(topHz));
    });
  }

  mark(t, text) {
    const { ctx, bbox } = this.plot;
    this.stroke("text", 1, [2, 3], () => {
      ctx.moveTo(this.x(t), bbox.top);
      ctx.lineTo(this.x(t), bbox.top + bbox.height);
    });
    const nearEnd = this.x(t) > bbox.left + bbox.width * 0.8;
    Object.assign(ctx, { fillStyle: colour("text"), font: `${11 * devicePixelRatio}px system-ui`, textBaseline: "bottom", textAlign: nearEnd ? "right" : "left" });
    ctx.fillText(text.slice(0, 30), this.x(t) + (nearEnd ? -4 : 4), bbox.top + bbox.height);
  }

  level(value) {
    const { ctx, bbox } = this.plot;
    this.stroke("muted", 1, [3, 4], () => {
      ctx.moveTo(bbox.left, this.y(value));
      ctx.lineTo(bbox.left + bbox.width, this.y(value));
    });
  }

  curve(from, to, height, name) {
    const { ctx, bbox } = this.plot;
    const right = Math.min(this.x(to), bbox.left + bbox.width);
    this.stroke(name, 2, [6, 4], () => {
      for (let x = Math.max(this.x(from), bbox.left); x <= right; x += 1) ctx.lineTo(x, this.y(height(this.timeAt(x))));
    });
  }

  stroke(name, width, dash, trace) {
    const { ctx } = this.plot;
    ctx.beginPath();
    trace();
    ctx.strokeStyle = colour(name);
    ctx.lineWidth = width * devicePixelRatio;
    ctx.setLineDash(dash.map((length) => length * devicePixelRatio));
    ctx.stroke();
  }
}
