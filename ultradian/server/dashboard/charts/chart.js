// One panel of the subject page: its heading, its readout and its uPlot chart.

import { colour, el, fillWhenChanged } from "../common/dom.js";
import { clock, number, tickLabel } from "../common/format.js";
import { Brush } from "./brush.js";

const LEAST_DRAG_PX = 8; // a shorter drag is a click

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

export class Chart {
  // `page` has the data and the view, and is told when a moment is clicked or a stretch is dragged over.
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
    this.rows = panel.rows?.(page) ?? page.updates[panel.kind] ?? [];
    this.node.hidden = !this.rows.length;
    if (this.node.hidden || this.node.closest("details:not([open])")) return;
    const usable = (value) => (value == null || (panel.log && value <= 0) ? null : value);
    const data = [
      this.rows.map((update) => page.session.start + update.t),
      ...panel.lines.map((line) => this.rows.map((update) => usable(line.value(update)))),
    ];
    this.node.dataset.points = data[1].filter((value) => value != null).length;
    // With nothing to draw, only the readout is shown, and it says why.
    this.holder.hidden = panel.place !== "first" && data.slice(1).every((values) => values.every((value) => value == null));
    if (this.holder.hidden) return this.describe();
    const size = { width: this.holder.clientWidth, height: panel.height ?? 120 };
    this.plot ??= new uPlot(this.options(size), data, this.holder);
    this.plot.batch(() => {
      if (this.plot.width !== size.width) this.plot.setSize(size);
      this.plot.setData(data, false);
      this.plot.setScale("x", { min: page.session.start + page.from, max: page.session.start + page.to });
    });
    this.describe();
  }

  // An update's `t` is the end of what it describes.
  rowAt(t) {
    return this.rows.find((row) => row.t >= t) ?? this.rows.at(-1);
  }

  // The values under the cursor, or else at the chosen moment, or else the last.
  describe() {
    const { panel, page, plot } = this;
    const pointed = plot?.cursor.idx == null ? null : this.rowAt(plot.posToVal(plot.cursor.left, "x") - page.session.start);
    const chosen = page.moment == null ? null : this.rowAt(page.moment);
    const update = pointed ?? chosen ?? this.rows.findLast((row) => row.t <= page.to) ?? this.rows[0];
    if (!update) return;
    const format = panel.format ?? number;
    const lines = panel.lines.filter((line) => line.label);
    const texts = lines.map((line) => `${line.label} ${format(line.value(update))}`);
    const when = (pointed || chosen) && clock(page.session.start + (panel.timeOf?.(update) ?? update.t), page.zone, "second");
    const note = [panel.note?.(update, page), when].filter(Boolean).join(" · ");
    fillWhenChanged(this.readout, [texts, note], () => [
      ...lines.map((line, i) => key(line, texts[i])),
      el("span", { class: "muted" }, note),
    ]);
  }

  paint(plot) {
    const { panel, page } = this;
    new Brush(plot, page.session.start).clipped((brush) => {
      for (const [from, to] of page.context.dark) brush.band(from, to, "night", 1);
      panel.paint?.(brush, page.updates, page);
      for (const gap of page.updates.gap) {
        if (panel.signals.includes(gap.signal)) brush.gap(gap.start, gap.end);
      }
      for (const mark of page.notes.marks) brush.rule(mark.start, "text", 1, [2, 3]);
      if (panel.hasLabels) brush.labels(page.notes.marks);
      if (page.moment != null) brush.pointer(page.moment);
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
    const timeValues = (_, splits, __, ___, step) => splits.map((unix) => tickLabel(unix, step, page.zone));
    return {
      ...size,
      padding: [8, 18, 0, 0],
      legend: { show: false },
      tzDate: (unix) => uPlot.tzDate(new Date(unix * 1000), page.zone),
      cursor: { y: false, points: { show: false }, sync: { key: "time" }, drag: { setScale: false }, bind: { dblclick: () => null } },
      scales: { y: { distr: panel.log ? 3 : 1, range: (_, low, high) => valueRange(panel, low, high) } },
      axes: [{ ...axisStyle(), size: 24, gap: 7, space: 70, values: timeValues }, valueAxis],
      series: [{}, ...panel.lines.map(seriesStyle)],
      hooks: {
        ready: [(plot) => this.listenForClicks(plot)],
        drawAxes: [(plot) => this.paint(plot)],
        setCursor: [() => this.describe()],
        setSelect: [(plot) => this.zoom(plot)],
      },
    };
  }

  // Not by the click event: uPlot drops that after a pixel of drag, and on a phone a readout that wraps moves the chart from under it.
  listenForClicks(plot) {
    let pressedAt = null;
    plot.over.addEventListener("pointerdown", (event) => (pressedAt = event.clientX));
    plot.over.addEventListener("pointerup", (event) => {
      const x = event.clientX - plot.over.getBoundingClientRect().left;
      if (event.button === 0 && Math.abs(event.clientX - pressedAt) <= LEAST_DRAG_PX) this.page.choose(plot.posToVal(x, "x") - this.page.session.start);
    });
  }

  zoom(plot) {
    const { left, width } = plot.select;
    plot.setSelect({ left: 0, width: 0 }, false);
    const timeAt = (x) => plot.posToVal(x, "x") - this.page.session.start;
    if (width > LEAST_DRAG_PX && plot.cursor.event) this.page.look(timeAt(left + width) - timeAt(left), timeAt(left + width));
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
