// The traces of the epoch viewer, with the stages above them and the clock below.

import { el, fillWhenChanged } from "../common/dom.js";
import { clock } from "../common/format.js";
import { stageWord } from "../common/stages.js";
import { middleOf } from "./epochs.js";
import { Trace } from "./trace.js";

const ROLES_DOWNWARDS = ["eog", "eeg", "emg"];
const TICK_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120];
const TICK_SPACE_PX = 90;

function placed(node, view, start, end = start) {
  const share = (t) => Math.min(1, Math.max(0, (t - view.from) / (view.to - view.from)));
  node.style.left = `${100 * share(start)}%`;
  if (end > start) node.style.width = `${100 * (share(end) - share(start))}%`;
  return node;
}

export class Signals {
  // `choose` is called with the middle of an epoch that is clicked.
  constructor(page, choose) {
    this.page = page;
    this.choose = choose;
    this.traces = [];
    this.stages = el("div", { class: "stage-strip", "aria-hidden": "true" });
    this.holder = el("div");
    this.axis = el("div", { class: "time-axis muted" });
    this.absent = el("p", { class: "muted", hidden: true }, "No EEG is stored for this moment.");
    this.node = el("div", { class: "signals" }, this.stages, this.holder, this.axis, this.absent);
  }

  // `raw` is the route's answer. `view` is as for a trace, with the epochs that are `near`.
  show(raw, view) {
    const { page } = this;
    const signals = (raw?.traces ?? []).toSorted((a, b) => ROLES_DOWNWARDS.indexOf(a.role) - ROLES_DOWNWARDS.indexOf(b.role));
    const channels = signals.map(({ channel, role, unit }) => ({ channel, role, unit }));
    fillWhenChanged(this.holder, channels, () => {
      this.traces = channels.map((channel) => new Trace(channel, { name: page.name, species: page.context.settings.species }));
      return this.traces.map((trace) => trace.node);
    });
    const shown = view.near.filter((row) => middleOf(row) > view.from && middleOf(row) < view.to);
    const edges = shown.slice(1).map((row) => row.start);
    signals.forEach(({ values }, i) => this.traces[i].show({ values, start: raw.start, rateHz: raw.rate_hz }, { ...view, edges }));
    this.absent.hidden = signals.length > 0;
    this.axis.hidden = !signals.length;
    this.stages.hidden = shown.length < 2;
    this.stages.replaceChildren(...shown.map((row) => placed(this.stageCell(row, view), view, row.start, row.end)));
    this.axis.replaceChildren(...this.ticks(view));
  }

  stageCell(row, view) {
    const label = `${stageWord(row.stage)}${row.source === "correction" ? " ✎" : ""}`;
    const cell = el("span", { class: row.start === view.epoch?.start ? "chosen" : null, onclick: () => this.choose(middleOf(row)) }, label);
    cell.style.setProperty("--stage", `var(--${row.stage})`);
    return cell;
  }

  ticks(view) {
    const { session, zone } = this.page;
    const pixelsPerS = this.node.clientWidth / (view.to - view.from);
    const stepS = TICK_STEPS_S.find((step) => step * pixelsPerS >= TICK_SPACE_PX) ?? TICK_STEPS_S.at(-1);
    const ticks = [];
    const first = view.epoch ? view.from : Math.ceil(view.from / stepS) * stepS;
    for (let t = first; (view.to - t) * pixelsPerS > TICK_SPACE_PX / 1.5; t += stepS) {
      ticks.push(placed(el("span", {}, clock(session.start + t, zone, "second")), view, t));
    }
    return ticks;
  }

  magnify(steps) {
    this.traces.forEach((trace) => trace.magnify(steps));
  }
}
