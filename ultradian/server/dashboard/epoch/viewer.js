// The raw signal of one session. Its `mode` is `live` (the last seconds), `latest` (the last whole epoch, as each
// ends) or `chosen` (an epoch that stays).

import { request, subjectPath } from "../common/api.js";
import { button, el, fillWhenChanged, options, remember, remembered, setText } from "../common/dom.js";
import { clock, percent } from "../common/format.js";
import { Message } from "../common/message.js";
import { stageInWords, stageWord } from "../common/stages.js";
import { Epochs, middleOf } from "./epochs.js";
import { Scoring } from "./scoring.js";
import { Signals } from "./signals.js";

const LONGEST_RAW_S = 300; // that the service gives at once
const FILTER_MARGIN_S = 4;
const WIDTHS = { 1: "1 epoch", 3: "3 epochs", 5: "5 epochs", 9: "9 epochs" };
const USUAL_VIEW_S = 20; // short epochs are shown with enough neighbours to fill this
const NOTCHES = { 0: "No notch", 50: "50 Hz notch", 60: "60 Hz notch" };
const UNSURE_LIMITS = { 0.5: "under 50% sure", 0.6: "under 60% sure", 0.7: "under 70% sure", 0.8: "under 80% sure", 0.9: "under 90% sure" };
const LONG_STEP_EPOCHS = 10;
const KEY_HELP = { "← →": "step, with Shift by ten", ", .": "previous and next unsure", "+ −": "gain", Esc: "close" };
const ABOUT_CONFIDENCE = "How sure the model is means the chance that a scorer would agree, which need not equal its probability.";

function menu(label, choices, usual, changed) {
  const node = el("select", { "aria-label": label }, ...options(choices));
  node.value = remembered(label) in choices ? remembered(label) : usual;
  node.onchange = () => {
    remember(label, node.value);
    changed?.();
  };
  return node;
}

function probabilityBar(stage, probability) {
  const bar = el("span", { class: "bar" });
  bar.style.setProperty("--share", `${100 * probability}%`);
  bar.style.setProperty("--stage", `var(--${stage})`);
  return el("span", { class: "probability" }, `${stageWord(stage)} ${Math.round(100 * probability)}%`, bar);
}

export class Viewer {
  constructor(page) {
    this.page = page;
    this.mode = "live";
    this.epoch = null;
    this.near = [];
    this.edge = 0; // some epoch's edge, from which unscored ones are counted
    this.queue = Promise.resolve();
    this.failures = 0;
    this.rawLoads = 0;
    this.epochs = new Epochs(page);
    this.message = new Message();
    this.signals = new Signals(page, (t) => this.go(t));
    this.scoring = new Scoring(this);
    this.title = el("h2");
    this.verdict = el("span", { class: "verdict", "aria-live": "polite" });
    this.probabilities = el("span", { class: "row probabilities", role: "group", "aria-label": "The model's probabilities", title: ABOUT_CONFIDENCE });
    const header = el("header", { class: "row" }, this.title, this.verdict, el("span", { class: "spacer" }), this.probabilities);
    this.help = el("p", { class: "about keys" }, ...Object.entries(KEY_HELP).flatMap(([keys, meaning]) => [...keys.split(" ").map((key) => el("kbd", {}, key)), el("span", {}, meaning)]));
    const footer = el("div", { class: "row" }, this.message.node, el("span", { class: "spacer" }), this.help);
    this.node = el("section", { class: "card stack", id: "viewer", tabindex: -1, "aria-label": "Epoch viewer" }, header, this.buildControls(), this.signals.node, this.scoring.node, footer);
    this.keys = new Map([
      ["arrowleft", (event) => this.step(event.shiftKey ? -LONG_STEP_EPOCHS : -1)],
      ["arrowright", (event) => this.step(event.shiftKey ? LONG_STEP_EPOCHS : 1)],
      [".", () => this.seekUnsure(1)],
      [",", () => this.seekUnsure(-1)],
      ["+", () => this.signals.magnify(1)],
      ["=", () => this.signals.magnify(1)],
      ["-", () => this.signals.magnify(-1)],
      ["escape", () => this.follow("live")],
    ]);
    this.onKey = (event) => this.press(event);
    addEventListener("keydown", this.onKey);
  }

  buildControls() {
    const { lengthS } = this.epochs;
    const widths = Object.entries(WIDTHS).filter(([count]) => count * lengthS + 2 * FILTER_MARGIN_S <= LONGEST_RAW_S);
    const [usualWidth] = widths.find(([count]) => count * lengthS >= USUAL_VIEW_S) ?? widths.at(-1);
    this.width = menu(`Epochs of ${lengthS} s shown`, Object.fromEntries(widths), usualWidth, () => this.loadRaw());
    this.notch = menu("Mains filter", NOTCHES, "0", () => this.draw());
    this.limit = menu("Unsure means", UNSURE_LIMITS, "0.6");
    this.liveButton = button("Live", () => this.follow("live"));
    this.scoreButton = button("Score", () => this.follow(this.mode === "latest" ? "live" : "latest"), { title: "Show each epoch as it ends" });
    this.unsure = el("span", { class: "row unsure" }, button("Next unsure epoch", () => this.seekUnsure(1)), this.limit);
    const previous = button("‹", () => this.step(-1), { class: "step", "aria-label": "Previous epoch" });
    const next = button("›", () => this.step(1), { class: "step", "aria-label": "Next epoch" });
    return el("div", { class: "row" }, previous, next, this.liveButton, this.scoreButton, this.unsure, el("span", { class: "spacer" }), this.width, this.notch);
  }

  press(event) {
    const key = event.key?.toLowerCase();
    const isModified = event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z");
    const isElsewhere = event.target.closest("input:not([type=checkbox]), dialog") || (event.target.matches("select") && !this.node.contains(event.target));
    if (!this.epoch || isModified || isElsewhere) return;
    const act = this.keys.get(key) ?? (this.page.mayChange && this.scoring.keys.get(key));
    if (!act) return;
    event.preventDefault();
    const mayRepeat = !this.isBusy && !this.scoring.keys.has(key);
    if (!event.repeat || mayRepeat) act(event);
  }

  // Commands run one after another, so that a quick key acts on the epoch that the key before it led to.
  // If one fails, those that wait behind it are dropped: they were meant for other epochs.
  inTurn(command) {
    const { failures } = this;
    const run = async () => {
      if (failures !== this.failures || this.closed) return;
      this.isBusy = true;
      try {
        await command();
      } catch (error) {
        this.failures += 1;
        this.message.fail(error);
      }
      this.isBusy = false;
    };
    return (this.queue = this.queue.then(run));
  }

  go(t) {
    return this.inTurn(() => this.goNow(t));
  }

  step(count) {
    this.inTurn(() => this.stepNow(count));
  }

  follow(mode) {
    this.inTurn(async () => {
      this.mode = mode;
      this.epoch = null;
      this.raw = null;
      this.near = [];
      this.page.mark(null);
      await this.catchUp();
      this.draw();
    });
  }

  // With no epoch on view, the search begins where the charts begin.
  seekUnsure(direction) {
    this.inTurn(async () => {
      const from = this.epoch ? middleOf(this.epoch) : this.page.from - this.epochs.lengthS;
      const found = await this.epochs.unsure(from, direction, Number(this.limit.value));
      if (found) await this.goNow(middleOf(found));
      else this.message.say(`No ${direction > 0 ? "later" : "earlier"} epoch is left that is under ${percent(this.limit.value)} sure.`);
    });
  }

  async goNow(t) {
    const { page } = this;
    const halfS = this.epochs.lengthS / 2;
    await this.showEpochAt(Math.max(page.session.first_t + halfS, Math.min(t, page.session.last_t - halfS)), "chosen");
  }

  // With no epoch on view, it steps in from an edge of the charts.
  async stepNow(count) {
    const { epoch, page } = this;
    if (!epoch) return this.goNow(count > 0 ? page.from : page.to);
    const lengthS = epoch.end - epoch.start;
    const lastMiddle = middleOf(epoch) + Math.floor((page.session.last_t - epoch.end) / lengthS) * lengthS;
    return this.goNow(Math.min(middleOf(epoch) + count * lengthS, Math.max(lastMiddle, middleOf(epoch))));
  }

  async showEpochAt(t, mode = this.mode) {
    const { epoch, near } = await this.epochs.around(t, this.edge);
    if (this.closed) return;
    const hasMoved = epoch.start !== this.epoch?.start;
    Object.assign(this, { epoch, near, mode });
    this.page.mark(middleOf(epoch));
    this.describe();
    if (hasMoved) this.rawLoaded = this.loadRaw();
    else this.draw();
  }

  get view() {
    const { epoch, near, raw } = this;
    const notchHz = Number(this.notch.value);
    if (!epoch) return { from: raw.start, to: raw.end, near, notchHz };
    const besideS = ((this.width.value - 1) / 2) * this.epochs.lengthS;
    return { from: epoch.start - besideS, to: epoch.end + besideS, epoch, near, notchHz };
  }

  // Until it comes, the traces of the epoch before are greyed.
  async loadRaw(quietly = false) {
    if (!this.epoch) return;
    const { page, view } = this;
    const turn = ++this.rawLoads;
    if (!quietly) this.node.setAttribute("aria-busy", "true");
    const query = { session: page.session.id, channel: page.channel, start: view.from - FILTER_MARGIN_S, end: view.to + FILTER_MARGIN_S };
    const isWhole = query.end <= page.session.last_t;
    const raw = await request(subjectPath(page.name, "raw"), query).catch((error) => this.message.fail(error));
    if (turn !== this.rawLoads || !this.epoch || this.closed) return;
    this.raw = raw;
    this.isRawWhole = isWhole;
    this.node.setAttribute("aria-busy", "false");
    this.draw();
  }

  // Fetches whatever is newer than what is shown.
  async catchUp() {
    const { page, mode } = this;
    if (!page.isOpen || document.hidden) return;
    const latestRaw = (wholeEpoch) => request(subjectPath(page.name, "raw"), { channel: page.channel, whole_epoch: wholeEpoch });
    if (mode === "live") {
      this.raw = await latestRaw(false);
      this.node.setAttribute("aria-busy", "false");
      return this.draw();
    }
    if (mode === "latest") this.edge = (await latestRaw(true))?.end ?? page.latest.stage?.t ?? this.edge;
    const t = mode === "latest" ? this.edge - this.epochs.lengthS / 2 : middleOf(this.epoch);
    const hasMoved = !this.epoch || t >= this.epoch.end;
    if (hasMoved || !this.epoch.source || !this.isRawWhole) await this.showEpochAt(t);
    if (!hasMoved && !this.isRawWhole) await this.loadRaw(true);
  }

  // Called with each fresh status. A failure here is the lost connection's, which has its own banner.
  refresh() {
    if (!this.page.isOpen && this.mode === "latest") this.mode = this.epoch ? "chosen" : "live";
    if (!this.page.isOpen && !this.epoch) this.raw = null;
    if (!this.isBusy) this.inTurn(() => this.catchUp().catch(() => null));
    if (this.raw) this.describe();
    else this.draw();
  }

  // Someone, here or elsewhere, has corrected an epoch.
  reread() {
    this.inTurn(() => this.epoch && this.showEpochAt(middleOf(this.epoch)).catch(() => null));
  }

  describe() {
    const { page, epoch, mode } = this;
    this.node.hidden = !page.hasEeg && !page.hasStages;
    this.node.dataset.mode = mode;
    this.liveButton.hidden = !page.isOpen || !page.hasEeg;
    this.scoreButton.hidden = !page.isOpen || !page.mayChange;
    this.liveButton.setAttribute("aria-pressed", mode === "live");
    this.scoreButton.setAttribute("aria-pressed", mode === "latest");
    this.unsure.hidden = !page.hasEeg || page.context.settings.stages === "given";
    this.width.hidden = !epoch;
    this.help.hidden = !epoch;
    this.notch.hidden = !this.raw;
    this.scoring.node.hidden = !epoch || !page.mayChange;
    this.scoring.show(epoch);
    const at = (t, detail) => clock(page.session.start + t, page.zone, detail);
    setText(this.title, epoch ? `${at(epoch.start, "day")}, ${at(epoch.start, "second")} to ${at(epoch.end, "second")}` : this.raw ? "Latest signal" : "Epoch viewer");
    setText(this.verdict, epoch ? stageInWords(epoch) : "Click a moment in a chart to see its epoch.");
    this.verdict.classList.toggle("muted", !epoch);
    const probabilities = Object.entries(epoch?.probabilities ?? {});
    fillWhenChanged(this.probabilities, probabilities, () => [
      el("span", { class: "muted", hidden: !probabilities.length }, "Model:"),
      ...probabilities.map(([stage, probability]) => probabilityBar(stage, probability)),
    ]);
  }

  draw() {
    if (this.closed) return;
    this.describe();
    this.signals.node.hidden = !this.epoch && !this.raw;
    const isAwaited = this.node.getAttribute("aria-busy") === "true";
    if (!this.signals.node.hidden && !isAwaited) this.signals.show(this.raw, this.view);
  }

  close() {
    this.closed = true;
    removeEventListener("keydown", this.onKey);
  }
}
