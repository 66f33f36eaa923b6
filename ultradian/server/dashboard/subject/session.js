// One session of one subject: a stretch of it on a shared time axis. It follows live data unless it is looking back.

import { Chart } from "../charts/chart.js";
import { Details } from "../charts/details.js";
import { panelsFor } from "../charts/panels.js";
import { spectrogramImage } from "../charts/spectrogram.js";
import { follow, request, subjectPath } from "../common/api.js";
import { el, fillWhenChanged, options, remember, remembered } from "../common/dom.js";
import { clock, conditionWord } from "../common/format.js";
import { SpanButtons, SPANS_S } from "../common/spans.js";
import { Viewer } from "../epoch/viewer.js";
import { Notes } from "./notes.js";
import { Statistics } from "./statistics.js";
import { Trials } from "./trials.js";

const SHORTEST_SPAN_S = 20;
const MOST_LIVE_UPDATES = 2000; // then the view is fetched anew, thinned, so the page never grows
const DRAW_MS = 250;
const PHONE = "(max-width: 600px)"; // where notices are folded, to leave the hypnogram on the first screen
const KINDS_OF_CONTEXT = ["correction", "note", "lights"];
const KINDS_OF_TRIALS = ["trigger", "trigger_output"];

// Its parts know it as their `page`, and read from it the `session`, its `updates` and its `context`.
export class SessionPage {
  constructor(name, context, measures) {
    this.name = name;
    this.context = context;
    this.sessionId = context.session;
    this.zone = context.settings.timezone;
    this.hasEeg = context.has_eeg;
    this.span = SPANS_S[context.settings.species === "human" ? "12 h" : "1 day"];
    this.end = null; // null follows the latest data
    this.moment = null; // the one that is chosen
    this.channel = null;
    this.loads = 0;
    this.contextLoads = 0;
    this.stale = true;
    this.statistics = new Statistics(this);
    this.viewer = new Viewer(this);
    this.notes = new Notes(this);
    this.trials = new Trials(this);
    this.details = new Details(this);
    this.charts = panelsFor(measures, context.settings, this.hasEeg).map((panel) => new Chart(panel, this));
    this.node = this.build();
    this.resizing = new ResizeObserver(([{ contentRect }]) => {
      if (contentRect.width === this.width || !this.session) return;
      this.width = contentRect.width;
      this.drawSoon();
      requestAnimationFrame(() => this.viewer.draw());
    });
    this.resizing.observe(this.node);
  }

  build() {
    const chartsAt = (place) => this.charts.filter((chart) => chart.panel.place === place).map((chart) => chart.node);
    this.spans = new SpanButtons(this, ["1 min", "10 min", "1 h", "6 h", "12 h", "1 day", "1 week"]);
    this.channelChoice = el("select", { "aria-label": "Channel", hidden: true, onchange: () => this.chooseChannel() });
    this.spans.node.append(el("span", { class: "spacer" }), this.channelChoice);
    this.notices = el("ul", { class: "card warnings plain", id: "notices", "aria-label": "About the signal" });
    const toggled = () => {
      remember("more measures", this.more.open);
      this.draw();
      if (this.more.open && this.session) this.details.refresh();
    };
    const about = el("span", { class: "about" }, " REM forecast, theta and delta bursts, DFA, Higuchi dimension");
    this.more = el(
      "details",
      { class: "card panels", id: "more", open: Boolean(remembered("more measures")), ontoggle: toggled },
      el("summary", {}, el("b", {}, "More measures"), about),
      ...chartsAt("minor"),
      this.details.pair,
    );
    const first = el("div", { class: "card panels" }, this.spans.node, ...chartsAt("first"));
    first.querySelector("#panel-hypnogram").after(this.trials.node);
    const main = el("div", { class: "card panels optional" }, ...chartsAt("main"));
    return el("div", { class: "stack", hidden: true }, this.notices, this.statistics.node, first, this.viewer.node, this.notes.node, main, this.more);
  }

  get hasStages() {
    return this.updates.stage.length > 0 || this.context.corrections.length > 0;
  }

  // Called with each fresh status from the service.
  refresh(subject, role) {
    const isLatest = subject.session.id === this.sessionId;
    const wasOpen = this.isOpen;
    this.isOpen = isLatest && !subject.session.ended;
    this.latest = isLatest ? subject.latest : {};
    this.mayChange = role === "full";
    if (wasOpen && !this.isOpen) this.stale = true;
    if (this.stale) this.load();
    else if (this.session) this.refreshParts();
    if (this.contextIsOld) this.loadContext();
    if (this.spectrogramIsOld) this.loadSpectrogram();
    if (this.trials.isOld) this.trials.load();
  }

  refreshParts() {
    this.statistics.refresh();
    this.viewer.refresh();
    if (this.more.open) this.details.refresh();
  }

  look(span, end) {
    if (!this.session) return;
    this.span = Math.max(SHORTEST_SPAN_S, span);
    const earliestEnd = this.session.first_t + this.span;
    this.end = end == null || Math.max(end, earliestEnd) >= this.session.last_t ? null : Math.max(end, earliestEnd);
    this.load();
  }

  chooseChannel() {
    this.channel = this.channelChoice.value;
    this.load();
    this.viewer.loadRaw();
  }

  // Someone has clicked this moment. Before the session is loaded, it waits for that.
  async choose(t) {
    this.awaitedMoment = this.session ? null : t;
    if (!this.session) return;
    if (!this.hasEeg && !this.hasStages) return this.mark(t);
    await this.viewer.go(t);
    this.viewer.node.focus({ preventScroll: true });
    await this.viewer.rawLoaded; // it has its full height then
    this.viewer.node.scrollIntoView({ block: "nearest" });
  }

  // Draws a line at this moment, and moves the charts if it is outside them.
  mark(t) {
    if (t === this.moment) return;
    this.moment = t;
    const isBeyond = t > this.to && this.end != null;
    if (t != null && (t < this.from || isBeyond)) this.look(this.span, t + this.span / 2);
    else this.drawSoon();
  }

  // A correction, a note or a mark has been stored. Several in a row are fetched together.
  changed() {
    this.contextIsOld = true;
  }

  async load() {
    const turn = ++this.loads;
    this.stale = false;
    this.stopFollowing?.();
    const query = { session: this.sessionId, span_s: this.span, end: this.end, channel: this.channel };
    const view = await request(subjectPath(this.name, "chart"), query).catch(() => null);
    if (turn !== this.loads) return;
    this.stale = !view;
    if (!view) return;
    this.contextIsOld ||= Boolean(this.session); // what was missed meanwhile
    this.session = view.session;
    this.updates = view.updates;
    this.channel = view.channel;
    this.liveUpdates = 0;
    const filter = this.isOpen ? { after: view.seq } : { kind: [...KINDS_OF_CONTEXT, ...KINDS_OF_TRIALS] };
    this.stopFollowing = follow(this.name, filter, (update) => this.add(update), () => (this.stale = true));
    this.showChoices(view.channels);
    this.node.hidden = false;
    this.draw();
    this.refreshParts();
    this.loadSpectrogram();
    this.trials.load();
    if (this.awaitedMoment != null) this.choose(this.awaitedMoment);
  }

  async loadContext() {
    const turn = ++this.contextLoads;
    this.contextIsOld = false;
    const context = await request(subjectPath(this.name, "context"), { session: this.sessionId }).catch(() => null);
    if (turn !== this.contextLoads) return;
    this.contextIsOld ||= !context;
    if (!context) return;
    const isRescored = ["corrections", "lights"].some((part) => JSON.stringify(context[part]) !== JSON.stringify(this.context[part]));
    this.context = context;
    this.draw();
    if (!isRescored || !this.session) return;
    this.statistics.load();
    this.viewer.reread();
  }

  async loadSpectrogram() {
    const turn = this.loads;
    this.spectrogramIsOld = false;
    const query = { session: this.sessionId, start: this.from, end: this.end };
    const found = await request(subjectPath(this.name, "spectrogram"), query).catch(() => null);
    if (!found || turn !== this.loads) return;
    this.spectrogram = spectrogramImage(found);
    this.charts.find((chart) => chart.panel.id === "spectrogram").draw();
  }

  showChoices(channels) {
    fillWhenChanged(this.channelChoice, channels, () => options(channels));
    this.channelChoice.value = this.channel;
    this.channelChoice.hidden = channels.length < 2;
    this.spans.show();
  }

  add(update) {
    if (update.session !== this.sessionId) return;
    if (KINDS_OF_CONTEXT.includes(update.kind) || (update.kind === "quality" && update.message)) this.changed();
    this.trials.isOld ||= KINDS_OF_TRIALS.includes(update.kind);
    this.session.last_t = Math.max(this.session.last_t, update.t);
    const isOfOneChannel = update.kind !== "quality" && update.channel != null;
    if (this.end != null || (isOfOneChannel && this.channel != null && update.channel !== this.channel)) return;
    const isFirstChannel = update.kind === "fractal" && this.channel == null;
    if (isFirstChannel || ++this.liveUpdates > MOST_LIVE_UPDATES) {
      this.stopFollowing();
      this.stale = true;
      return;
    }
    this.updates[update.kind]?.push(update);
    this.spectrogramIsOld ||= update.kind === "fractal";
    this.drawSoon();
  }

  drawSoon() {
    this.timer ??= setTimeout(() => this.draw(), DRAW_MS);
  }

  draw() {
    clearTimeout(this.timer);
    this.timer = null;
    if (!this.session) return;
    this.to = this.end ?? this.session.last_t;
    this.from = Math.min(Math.max(this.session.first_t, this.to - this.span), this.to - SHORTEST_SPAN_S);
    this.more.hidden = !this.hasEeg && !this.hasStages;
    this.drawNotices();
    this.notes.draw();
    this.charts.forEach((chart) => chart.draw());
    this.trials.draw();
    if (this.more.open) this.details.draw();
  }

  // What the analysis has said of the signal, such as that it does not look like this species.
  drawNotices() {
    const { notices } = this.context;
    const line = ({ start, signal, channel, condition, message }) => {
      const title = el("b", {}, `${condition === "ok" ? "●" : "▲"} ${channel ?? signal.toUpperCase()}: ${conditionWord(condition)}`);
      const since = el("span", { class: "muted" }, ` ${clock(this.session.start + start, this.zone, "dayAndMinute")}`);
      return el("li", {}, el("details", { open: !matchMedia(PHONE).matches }, el("summary", {}, title, since), message));
    };
    this.notices.hidden = !notices.length;
    fillWhenChanged(this.notices, notices, () => notices.map(line));
  }

  close() {
    this.loads += 1;
    this.contextLoads += 1;
    this.stopFollowing?.();
    this.resizing.disconnect();
    this.viewer.close();
    this.details.close();
    this.trials.close();
    clearTimeout(this.timer);
    this.charts.forEach((chart) => chart.close());
    this.node.remove();
  }
}
