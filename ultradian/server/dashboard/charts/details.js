// The charts that are not on the session's time axis: the propensity curve, and burst durations.

import { request, subjectPath } from "../common/api.js";
import { el, fillWhenChanged } from "../common/dom.js";
import { duration, NO_PROPENSITY, number, percent } from "../common/format.js";
import { axisStyle, decades, key, seriesStyle } from "./chart.js";

const DISTRIBUTIONS_MS = 10000;
const labelled = (format) => (_, splits) => splits.map((value) => (value == null ? null : format(value)));
const logAxis = (format) => ({ splits: (_, __, min, max) => decades(min, max), filter: (_, splits) => splits, values: labelled(format) });
const logScale = { time: false, distr: 3, range: (_, min, max) => [(min ?? 1) / 1.4, (max ?? 10) * 1.4] };

class Card {
  constructor(id, title, about, lines, options) {
    Object.assign(this, { lines, options });
    this.readout = el("div", { class: "readout" });
    this.holder = el("div", { role: "img", "aria-label": `${title} chart` });
    const header = el("header", {}, el("h2", {}, title), el("p", { class: "about" }, about), this.readout);
    this.node = el("section", { class: "card panel", id, hidden: true }, header, this.holder);
  }

  // Without data, only the words are shown, and they say why.
  draw(data, words) {
    this.node.hidden = false;
    this.holder.hidden = !data;
    const keys = data ? this.lines.filter((line) => line.label) : [];
    fillWhenChanged(this.readout, [words, keys], () => [...keys.map((line) => key(line, line.label)), el("span", { class: "muted" }, words)]);
    this.node.dataset.points = data ? data[0].length : 0;
    if (!data) return;
    const { x, y, scales } = this.options;
    const size = { width: this.holder.clientWidth, height: 150 };
    const series = this.lines.map((line) => ({ ...seriesStyle(line), ...(line.marks && { points: { ...seriesStyle(line).points, show: true, size: line.marks } }), spanGaps: Boolean(line.marks) }));
    const axes = [{ ...axisStyle(), size: 24, gap: 7, space: 70, ...x }, { ...axisStyle(), size: 52, space: 22, ...y }];
    this.plot ??= new uPlot({ ...size, padding: [8, 24, 0, 0], legend: { show: false }, cursor: { show: false }, scales, axes, series: [{}, ...series] }, data, this.holder);
    if (this.plot.width !== size.width) this.plot.setSize(size);
    this.plot.setData(data);
  }
}

// The share of bursts that lasted at least each duration.
function survival(tally, durations) {
  const counts = new Map(tally);
  const total = tally.reduce((sum, [, count]) => sum + count, 0);
  let left = total;
  return durations.map((seconds) => (counts.has(seconds) ? ((left -= counts.get(seconds)) + counts.get(seconds)) / total : null));
}

export class Details {
  constructor(page) {
    this.page = page;
    const lines = [{ colour: "purple", width: 2 }, { colour: "text", marks: 11, width: 0, label: "now" }];
    const minutes = { values: labelled((value) => `${value} min`) };
    this.curve = new Card("curve", "On the propensity curve", "Propensity against NREM time since the last REM bout.", lines, { x: minutes, y: { values: labelled(percent) }, scales: { x: { time: false } } });
    const rhythms = [{ colour: "orange", marks: 4, label: "theta" }, { colour: "blue", marks: 4, label: "delta", dash: [7, 3] }];
    const logs = { x: logAxis((s) => `${number(s)} s`), y: logAxis((share) => `${number(100 * share)}%`), scales: { x: logScale, y: logScale } };
    this.bursts = new Card("durations", "Burst durations", "The share that lasted at least this long. A power law is straight.", rhythms, logs);
    this.pair = el("div", { class: "pair" }, this.curve.node, this.bursts.node);
  }

  async refresh() {
    const { page } = this;
    const latest = page.latest.propensity;
    const reason = `${page.session.id} ${latest?.rem_pre_s} ${latest?.model}`;
    if (reason !== this.reason || Date.now() - this.loaded > DISTRIBUTIONS_MS) {
      this.reason = reason;
      this.loaded = Date.now();
      this.found = (await request(subjectPath(page.name, "distributions"), { session: page.session.id }).catch(() => null)) ?? this.found;
    }
    this.draw();
  }

  draw() {
    const { page, found } = this;
    if (!found || this.closed) return;
    const now = page.latest.propensity ?? page.updates.propensity.at(-1);
    this.curve.node.hidden = !now;
    this.bursts.node.hidden = !page.updates.ratio.length;
    if (now && found.curve) {
      const points = found.curve.nrem_s.map((seconds, i) => [seconds / 60, found.curve.p[i], null]);
      if (now.p != null) points.push([now.nrem_s / 60 + 1e-6, now.p, now.p]);
      points.sort((a, b) => a[0] - b[0]);
      const words = now.p == null ? `off the curve: ${NO_PROPENSITY[now.status]}` : `${percent(now.p)} after ${duration(now.nrem_s)}`;
      this.curve.draw([0, 1, 2].map((column) => points.map((point) => point[column])), words);
    } else if (now) {
      this.curve.draw(null, `No curve: ${NO_PROPENSITY[now.status] ?? "it is on its way"}.`);
    }
    if (this.bursts.node.hidden) return;
    const { theta, delta } = found.bursts;
    const durations = [...new Set([...theta, ...delta].map(([seconds]) => seconds))].sort((a, b) => a - b);
    const enough = durations.length > 1;
    const caveat = page.context.settings.species === "human" ? "The laws were shown in rats." : "";
    this.bursts.draw(enough && [durations, survival(theta, durations), survival(delta, durations)], enough ? caveat : "Too few whole bursts yet.");
  }

  close() {
    this.closed = true;
    for (const card of [this.curve, this.bursts]) card.plot?.destroy();
  }
}
