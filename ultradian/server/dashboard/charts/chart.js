// One panel of the subject page: its heading, its readout and its uPlot chart.

import { Brush } from "./brush.js";
import { colour, el, fillWhenChanged } from "../common/dom.js";
import { clock, number } from "../common/format.js";

export const axisStyle = () => ({
  stroke: () => colour("muted"),
  grid: { stroke: () => colour("line"), width: 0.5 },
  ticks: { show: false },
  font: "11px system-ui, sans-serif",
  gap: 3,
});

export function seriesStyle(line) {
  const stroke = () => colour(line.colour);
  return {
    stroke,
    width: line.width ?? 1.5,
    dash: line.dash?.map((length) => length * devicePixelRatio),
    fill: line.fill ? () => stroke().replace("rgb", "rgba").replace(")", ", 0.2)") : undefined,
    paths: line.stepped ? uPlot.paths.stepped({ align: -1 }) : undefined,
    points: { show: line.dots ? undefined : false, size: 5, fill: stroke },
  };
}

export function key(line, text) {
  const node = el("span", { class: "key" }, text);
  node.style.setProperty("--colour", `var(--${line.colour})`);
  if (line.dash) node.style.setProperty("--style", line.dash[0] > 3 ? "dashed" : "dotted");
  return node;
}

function valueRange(panel, low, high) {
  if (panel.range) return panel.range;
  const [floor, ceiling] = panel.atLeast ?? [low ?? 1, high ?? 2];
  const [min, max] = [Math.min(low ?? floor, floor), Math.max(high ?? ceiling, ceiling)];
  if (panel.log) return [min / 1.3, max * 1.6];
  const room = 0.08 * (max - min) || 0.05;
  return [min === 0 ? 0 : min - room, max + room];
}

function timeLabel(unix, step, zone) {
  const text = clock(unix, zone, step < 60 ? "second" : "minute");
  return step >= 86400 || text === "00:00" ? clock(unix, zone, "day") : text;
}

export class Chart {
  // `page` has the data and the view, and is told when a stretch is dragged over.
  constructor(panel, page) {
    this.panel = panel;
    this.page = page;
    this.readout = el("div", { class: "readout" });
    this.holder = el("div", { role: "img", "aria-label": `${panel.title} chart` });
    const header = el("header", {}, el("h2", {}, panel.title), el("p", { class: "about" }, panel.about), this.readout);
    this.node = el("section", { class: "panel", id: `panel-${panel.id}`, hidden: true }, header, this.holder);
  }

  draw() {
    const { panel, page } = this;
    this.rows = page.updates[panel.kind] ?? [];
    this.node.hidden = !this.rows.length;
    if (this.node.hidden) return;
    const size = { width: this.holder.clientWidth, height: panel.height ?? 120 };
    const usable = (value) => (value == null || (panel.log && value <= 0) ? null : value);
    const data = [
      this.rows.map((update) => page.session.start + update.t),
      ...panel.lines.map((line) => this.rows.map((update) => usable(line.value(update)))),
    ];
    this.node.dataset.points = data[1].filter((value) => value != null).length;
    this.plot ??= new uPlot(this.options(size), data, this.holder);
    this.plot.batch(() => {
      if (this.plot.width !== size.width) this.plot.setSize(size);
      this.plot.setData(data, false);
      this.plot.setScale("x", { min: page.session.start + page.from, max: page.session.start + page.to });
    });
    this.describe();
  }

  describe() {
    const { panel, page, plot } = this;
    const pointed = plot?.cursor.idx == null ? null : this.rows[plot.cursor.idx];
    const update = pointed ?? this.rows.findLast((row) => row.t <= page.to) ?? this.rows[0];
    if (!update) return;
    const format = panel.format ?? number;
    const lines = panel.lines.filter((line) => line.label);
    const texts = lines.map((line) => `${line.label} ${format(line.value(update))}`);
    const when = pointed && clock(page.session.start + update.t, page.zone, "second");
    const note = [panel.note?.(update, page.updates), when].filter(Boolean).join(" · ");
    fillWhenChanged(this.readout, [texts, note], () => [
      ...lines.map((line, i) => key(line, texts[i])),
      el("span", { class: "muted" }, note),
    ]);
  }

  paint(plot) {
    const { panel, page } = this;
    new Brush(plot, page.session.start).clipped((brush) => {
      panel.paint?.(brush, page.updates, page);
      for (const note of page.updates.note) brush.mark(note.start, panel.id === "hypnogram" ? note.text : "");
      for (const gap of page.updates.gap) {
        if (panel.signals.includes(gap.signal)) brush.gap(gap.start, gap.end);
      }
    });
  }

  options(size) {
    const { panel, page } = this;
    const format = panel.format ?? ((value) => (value >= 1000 ? `${number(value / 1000)}k` : number(value)));
    const values = (_, splits) => splits.map((value) => (value == null ? null : (panel.ticks?.[value] ?? format(value))));
    const valueAxis = { ...axisStyle(), size: 46, space: 22, values };
    if (panel.ticks) valueAxis.splits = () => panel.ticks.map((_, row) => row);
    if (panel.log) valueAxis.splits = (_, __, min, max) => decades(min, max);
    if (panel.log) valueAxis.filter = (_, splits) => splits;
    const timeValues = (_, splits, __, ___, step) => splits.map((unix) => timeLabel(unix, step, page.zone));
    return {
      ...size,
      padding: [8, 14, 0, 0],
      legend: { show: false },
      tzDate: (unix) => uPlot.tzDate(new Date(unix * 1000), page.zone),
      cursor: { y: false, points: { show: false }, sync: { key: "time" }, drag: { setScale: false }, bind: { dblclick: () => null } },
      scales: { y: { distr: panel.log ? 3 : 1, range: (_, low, high) => valueRange(panel, low, high) } },
      axes: [{ ...axisStyle(), size: 22, space: 70, values: timeValues }, valueAxis],
      series: [{}, ...panel.lines.map(seriesStyle)],
      hooks: {
        drawAxes: [(plot) => this.paint(plot)],
        setCursor: [() => this.describe()],
        setSelect: [(plot) => this.zoom(plot)],
      },
    };
  }

  zoom(plot) {
    const { left, width } = plot.select;
    plot.setSelect({ left: 0, width: 0 }, false);
    const timeAt = (x) => plot.posToVal(x, "x") - this.page.session.start;
    if (width > 8 && plot.cursor.event) this.page.look(timeAt(left + width) - timeAt(left), timeAt(left + width));
  }

  close() {
    this.plot?.destroy();
  }
}

export function decades(min, max) {
  const steps = max / min > 100 ? [1] : max / min > 10 ? [1, 3] : [1, 2, 5];
  const stride = Math.ceil(Math.log10(max / min) / 5);
  const ticks = [];
  for (let power = Math.floor(Math.log10(min)); 10 ** power <= max; power += stride) {
    ticks.push(...steps.map((step) => step * 10 ** power).filter((tick) => tick >= min && tick <= max));
  }
  return ticks;
}
