// Drawing on a chart in the units of its data: session seconds across, values up.

import { font, wordsThatFit } from "../common/canvas.js";
import { colour } from "../common/dom.js";

const LABEL_GAP_PX = 4;
const WIDEST_LABEL_PX = 260;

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

  rule(t, name, width, dash) {
    const { ctx, bbox } = this.plot;
    this.stroke(name, width, dash, () => {
      ctx.moveTo(this.x(t), bbox.top);
      ctx.lineTo(this.x(t), bbox.top + bbox.height);
    });
  }

  // The chosen moment.
  pointer(t) {
    const { ctx, bbox } = this.plot;
    const size = 6 * devicePixelRatio;
    this.rule(t, "red", 1, []);
    ctx.beginPath();
    ctx.moveTo(this.x(t) - size, bbox.top);
    ctx.lineTo(this.x(t) + size, bbox.top);
    ctx.lineTo(this.x(t), bbox.top + size);
    ctx.fillStyle = colour("red");
    ctx.fill();
  }

  // Labels along the top, each with as many whole words as fit before the next. `marks` have `start` and `text`.
  labels(marks) {
    const { ctx, bbox } = this.plot;
    const gap = LABEL_GAP_PX * devicePixelRatio;
    const edge = bbox.left + bbox.width;
    const shown = marks.filter((mark) => this.x(mark.start) >= bbox.left - 1 && this.x(mark.start) <= edge + 1);
    Object.assign(ctx, { fillStyle: colour("text"), font: font(11 * devicePixelRatio), textBaseline: "top", textAlign: "left" });
    let free = bbox.left; // where the last label ended
    shown.forEach((mark, i) => {
      const x = this.x(mark.start);
      const isLast = i === shown.length - 1;
      const roomAfter = (isLast ? edge : this.x(shown[i + 1].start)) - x - 2 * gap;
      const roomBefore = x - free - 2 * gap;
      const goesBefore = ctx.measureText(mark.text).width > roomAfter && roomBefore > roomAfter;
      const room = Math.min(goesBefore ? roomBefore : roomAfter, WIDEST_LABEL_PX * devicePixelRatio);
      const label = wordsThatFit(ctx, mark.text, room);
      const { width } = ctx.measureText(label);
      if (width <= room) ctx.fillText(label, goesBefore ? x - gap - width : x + gap, bbox.top);
      free = goesBefore ? x : x + gap + width;
    });
  }

  // A stretch that a person has corrected: a bar along the foot, never too thin to see.
  underline(from, to) {
    const { ctx, bbox } = this.plot;
    const height = 5 * devicePixelRatio;
    const width = Math.max(this.x(to) - this.x(from), 4 * devicePixelRatio);
    ctx.fillStyle = colour("green");
    ctx.fillRect((this.x(from) + this.x(to) - width) / 2, bbox.top + bbox.height - height, width, height);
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
