// One channel of the epoch viewer, with its gain and its filter. The gain changes only when someone changes it.

import { prepared } from "../common/canvas.js";
import { button, colour, el, options, remembered, remember, setText } from "../common/dom.js";
import { number } from "../common/format.js";
import { filtered } from "./filters.js";

const SLOW_BANDS_HZ = { "0.3–35 Hz": [0.3, 35], "0.3–70 Hz": [0.3, 70], "1–35 Hz": [1, 35], "0.3–15 Hz": [0.3, 15], Unfiltered: [] };
const MUSCLE_BANDS_HZ = { "10–100 Hz": [10, 100], "30–100 Hz": [30, 100], Unfiltered: [] };
const ROLES = {
  eeg: { bands: SLOW_BANDS_HZ, humanRangeUv: 100, colour: "text" },
  eog: { bands: SLOW_BANDS_HZ, humanRangeUv: 150, colour: "blue" },
  emg: { bands: MUSCLE_BANDS_HZ, humanRangeUv: 50, colour: "green" },
};
const SLOW_WAVE_UV = 75; // from peak to peak, by the AASM's rule for N3
const RANGE_STEPS = [1, 1.5, 2, 3, 5, 7.5]; // in each decade
const FITTED_SHARE = 0.995; // of the samples, which then fill
const FITTED_HEIGHT = 0.7; // this much of the height

const rangeAt = (step) => RANGE_STEPS.at(step % RANGE_STEPS.length) * 10 ** Math.floor(step / RANGE_STEPS.length);
const HIGHEST_STEP = 12 * RANGE_STEPS.length;
const LOWEST_STEP = -HIGHEST_STEP;

function stepThatHolds(range) {
  let step = LOWEST_STEP;
  while (step < HIGHEST_STEP && rangeAt(step) < range) step += 1;
  return step;
}

export class Trace {
  // The gain and the filter are remembered for each subject and channel.
  constructor({ channel, role, unit }, { name, species }) {
    this.role = ROLES[role];
    this.unit = unit;
    this.memory = JSON.stringify(["trace", name, channel, unit]);
    const hasUsualGain = species === "human" && unit;
    const kept = remembered(this.memory) ?? {};
    this.step = kept.step ?? (hasUsualGain ? stepThatHolds(this.role.humanRangeUv) : null);
    this.hasGuide = hasUsualGain && role === "eeg";

    const labels = Object.keys(this.role.bands);
    this.band = el("select", { class: "small", "aria-label": `Filter of ${channel}`, onchange: () => this.changed() }, ...options(labels));
    if (labels.includes(kept.band)) this.band.value = kept.band;
    this.scale = el("span", { class: "scale" });
    this.remark = el("span", { class: "muted" });
    this.canvas = el("canvas", { role: "img", "aria-label": `${channel} signal` });
    const small = (label, act, meaning) => button(label, act, { class: "small", "aria-label": `${meaning} ${channel}` });
    const kind = role.toUpperCase();
    const header = el(
      "div",
      { class: "row" },
      el("b", {}, channel),
      !channel.toUpperCase().includes(kind) && el("span", { class: "muted" }, kind),
      this.remark,
      el("span", { class: "spacer" }),
      this.scale,
      small("−", () => this.magnify(-1), "Shrink"),
      small("+", () => this.magnify(1), "Enlarge"),
      small("Fit", () => this.fit(), "Fit"),
      this.band,
    );
    this.node = el("div", { class: `trace ${role}` }, header, this.canvas);
  }

  magnify(steps) {
    if (this.step == null) return;
    this.step = Math.min(HIGHEST_STEP, Math.max(LOWEST_STEP, this.step - steps));
    this.changed();
  }

  fit() {
    this.step = null;
    this.changed();
  }

  changed() {
    this.draw();
    remember(this.memory, { step: this.step, band: this.band.value });
  }

  // `signal` has `values`, `start` and `rateHz`. `view` has the times `from` and `to`, the chosen `epoch` if there
  // is one, the `edges` of the epochs, and `notchHz`.
  show(signal, view) {
    this.signal = signal;
    this.view = view;
    this.draw();
  }

  draw() {
    const { signal, view } = this;
    const [highpass, lowpass] = this.role.bands[this.band.value];
    const all = filtered(signal.values, signal.rateHz, { highpass, lowpass, notch: view.notchHz });
    const indexAt = (t) => Math.max(0, Math.round((t - signal.start) * signal.rateHz));
    const first = indexAt(view.from);
    const values = all.subarray(first, indexAt(view.to));
    const sizes = values.filter(Number.isFinite).map(Math.abs).sort();
    const usual = sizes[Math.floor(FITTED_SHARE * (sizes.length - 1))];
    if (this.step == null && usual > 0) this.step = stepThatHolds(usual / FITTED_HEIGHT);
    const range = rangeAt(this.step ?? 0);

    this.node.dataset.points = sizes.length;
    setText(this.scale, `±${number(range)} ${this.unit ? "µV" : "(unit unknown)"}`);
    setText(this.remark, !sizes.length ? "no signal here" : usual > range ? "goes off the scale" : "");
    const { ctx, width, height } = prepared(this.canvas);
    const x = (t) => ((t - view.from) / (view.to - view.from)) * width;
    const y = (value) => (height / 2) * (1 - value / range);
    this.drawPaper(ctx, x, height);
    if (this.hasGuide) this.drawGuide(ctx, y, width);
    ctx.beginPath();
    values.forEach((value, n) => {
      const at = x(signal.start + (first + n) / signal.rateHz);
      if (Number.isFinite(values[n - 1])) ctx.lineTo(at, y(value));
      else ctx.moveTo(at, y(value));
    });
    Object.assign(ctx, { strokeStyle: colour(this.role.colour), lineWidth: 0.9, lineJoin: "round" });
    ctx.stroke();
  }

  // A line each second. The chosen epoch's neighbours are shaded.
  drawPaper(ctx, x, height) {
    const { from, to, epoch, edges } = this.view;
    if (epoch) {
      ctx.fillStyle = colour("page");
      ctx.fillRect(0, 0, x(epoch.start), height);
      ctx.fillRect(x(epoch.end), 0, x(to), height);
    }
    ctx.fillStyle = colour("line");
    if (x(from + 1) > 6) for (let t = epoch ? from : Math.ceil(from); t < to; t += 1) ctx.fillRect(Math.round(x(t)), 0, 0.6, height);
    ctx.fillStyle = colour("unscored");
    for (const edge of edges) ctx.fillRect(Math.round(x(edge)), 0, 1, height);
  }

  drawGuide(ctx, y, width) {
    ctx.save();
    ctx.setLineDash([5, 4]);
    ctx.strokeStyle = colour("orange");
    ctx.fillStyle = colour("orange");
    ctx.beginPath();
    for (const level of [SLOW_WAVE_UV / 2, -SLOW_WAVE_UV / 2]) {
      ctx.moveTo(0, y(level));
      ctx.lineTo(width, y(level));
    }
    ctx.stroke();
    ctx.fillText(`${SLOW_WAVE_UV} µV between the dashes`, 4, 12);
    ctx.restore();
  }
}
