// One subject: a stretch of a session on a shared time axis. It follows live data unless it is looking back.

import { Actions } from "./actions.js";
import { follow, request, subjectPath } from "../common/api.js";
import { Chart } from "../charts/chart.js";
import { Details } from "../charts/details.js";
import { button, el, fillWhenChanged, setText } from "../common/dom.js";
import { clock, freshness, number } from "../common/format.js";
import { panelsFor } from "../charts/panels.js";
import { spectrogramImage } from "../charts/spectrogram.js";

const SPANS = { "1 min": 60, "10 min": 600, "1 h": 3600, "6 h": 21600, "12 h": 43200, "1 day": 86400, "1 week": 604800 };
const MOST_LIVE_UPDATES = 2000; // then the view is fetched anew, thinned, so the page never grows
const DRAW_MS = 250;

export class SubjectPage {
  constructor(root, subject) {
    this.root = root;
    this.name = subject.subject;
    this.span = SPANS["12 h"];
    this.end = null; // null follows the latest data
    this.sessionId = null; // null follows the latest session
    this.channel = null;
    this.loads = 0;
    this.stale = true;
    this.panels = el("div", { class: "card panels" });
    this.charts = [];
    this.actions = new Actions(this);
    this.details = new Details(this);
    this.notes = el("ul", { class: "card", id: "notes", "aria-label": "Notes", hidden: true });
    const { actions, details } = this;
    this.body = el("div", { class: "stack" }, actions.node, details.raw, this.buildControls(), this.panels, details.pair, this.notes);
    root.replaceChildren(this.buildHeading(), this.body);
    this.resizing = new ResizeObserver(() => this.drawSoon());
    this.resizing.observe(root);
  }

  buildHeading() {
    this.origin = el("span", { class: "badge" });
    this.age = el("span");
    this.agreement = el("span", { class: "badge", id: "agreement" });
    return el("div", { class: "row" }, el("h1", {}, this.name), this.origin, this.agreement, this.age);
  }

  buildControls() {
    const choose = (label, apply) => el("select", { "aria-label": label, onchange: (event) => apply(event.target.value) });
    this.sessionChoice = choose("Session", (id) => {
      this.sessionId = id === this.latestSessionId ? null : id;
      this.look(this.span, null);
    });
    this.channelChoice = choose("Channel", (channel) => {
      this.channel = channel;
      this.load();
    });
    this.spanButtons = Object.entries(SPANS).map(([label, span]) => button(label, () => this.look(span, this.end)));
    const pan = (share) => () => this.look(this.span, this.to + share * this.span);
    this.latestButton = button("Latest", () => this.look(this.span, null));
    return el(
      "div",
      { class: "row", role: "toolbar", "aria-label": "Time shown" },
      ...this.spanButtons,
      button("←", pan(-0.5), { "aria-label": "Earlier" }),
      button("→", pan(0.5), { "aria-label": "Later" }),
      this.latestButton,
      el("span", { class: "spacer" }),
      this.channelChoice,
      this.sessionChoice,
    );
  }

  // Called with each fresh status from the service.
  refresh(subject, status) {
    const fresh = freshness(subject, status.now);
    this.zone = subject.timezone;
    this.root.classList.toggle("old", fresh.old);
    setText(this.origin, subject.simulated ? `simulated ${subject.species}` : subject.species);
    this.origin.classList.toggle("simulated", subject.simulated);
    setText(this.age, this.sessionId ? "A past session" : fresh.text);
    this.age.className = fresh.old && !fresh.ended && !this.sessionId ? "warn" : "muted";
    this.agreement.hidden = !subject.agreement;
    setText(this.agreement, `Scorer and model: κ ${number(subject.agreement?.kappa)} over ${subject.agreement?.epochs} epochs`);
    if (this.species !== subject.species || this.measures !== status.measures) this.buildCharts(subject.species, status.measures);
    if (this.latestSessionId !== subject.session?.id) {
      this.latestSessionId = subject.session?.id;
      this.stale = true;
    }
    this.latest = subject.latest;
    this.isOpen = !this.sessionId && subject.session?.ended === false;
    this.body.hidden = !subject.session;
    this.actions.refresh(this.isOpen && status.role === "full");
    if (this.stale && subject.session) this.load();
    else if (this.session) this.details.refresh();
    if (this.spectrogramIsOld) this.loadSpectrogram();
  }

  buildCharts(species, measures) {
    this.species = species;
    this.measures = measures;
    this.stale = true;
    this.charts.forEach((chart) => chart.close());
    this.charts = panelsFor(species, measures).map((panel) => new Chart(panel, this));
    this.panels.replaceChildren(...this.charts.map((chart) => chart.node));
  }

  look(span, end) {
    if (!this.session) return;
    const { first_t: first, last_t: last } = this.session;
    this.span = Math.max(20, span);
    this.end = end == null || Math.max(end, first + this.span) >= last ? null : Math.max(end, first + this.span);
    this.load();
  }

  async load() {
    const turn = ++this.loads;
    this.stale = false;
    this.stopFollowing?.();
    const query = { session: this.sessionId, span_s: this.span, end: this.end, channel: this.channel };
    const answers = await Promise.all([
      request(subjectPath(this.name, "chart"), query),
      request(subjectPath(this.name, "sessions")),
    ]).catch(() => null);
    if (turn !== this.loads) return;
    this.stale = !answers;
    if (!answers) return;
    const [view, sessions] = answers;
    if (view.session.id !== this.session?.id) this.spectrogram = null;
    ({ session: this.session, updates: this.updates, channel: this.channel } = view);
    this.showChoices(sessions, view.channels);
    this.liveUpdates = 0;
    if (this.end == null && !this.sessionId) {
      this.stopFollowing = follow(this.name, view.seq, (update) => this.add(update), () => (this.stale = true));
    }
    this.draw();
    this.details.refresh();
    this.loadSpectrogram();
  }

  async loadSpectrogram() {
    const turn = this.loads;
    this.spectrogramIsOld = false;
    const query = { session: this.session.id, start: this.from, end: this.end };
    const found = await request(subjectPath(this.name, "spectrogram"), query).catch(() => null);
    if (!found || turn !== this.loads) return;
    this.spectrogram = spectrogramImage(found);
    this.charts.find((chart) => chart.panel.id === "spectrogram").draw();
  }

  showChoices(sessions, channels) {
    const label = (session) => `${clock(session.start, this.zone, "full")}${session.ended ? "" : " (open)"}`;
    fillWhenChanged(this.sessionChoice, sessions, () => sessions.toReversed().map((s) => el("option", { value: s.id }, label(s))));
    this.sessionChoice.value = this.session.id;
    fillWhenChanged(this.channelChoice, channels, () => channels.map((name) => el("option", { value: name }, name)));
    this.channelChoice.value = this.channel;
    this.channelChoice.hidden = channels.length < 2;
    Object.values(SPANS).forEach((span, i) => this.spanButtons[i].setAttribute("aria-pressed", span === this.span));
    this.latestButton.setAttribute("aria-pressed", this.end == null);
  }

  add(update) {
    const isOfOneChannel = update.kind !== "quality" && update.channel != null;
    if (isOfOneChannel && this.channel != null && update.channel !== this.channel) return;
    const isFirstChannel = update.kind === "fractal" && this.channel == null;
    if (update.session !== this.session.id || isFirstChannel || ++this.liveUpdates > MOST_LIVE_UPDATES) {
      this.stopFollowing();
      this.stale = true;
      return;
    }
    this.updates[update.kind]?.push(update);
    this.spectrogramIsOld ||= update.kind === "fractal";
    this.session.last_t = Math.max(this.session.last_t, update.t);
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
    this.from = Math.min(Math.max(this.session.first_t, this.to - this.span), this.to - 20);
    this.charts.forEach((chart) => chart.draw());
    this.details.draw();
    const { note: notes } = this.updates;
    this.notes.hidden = !notes.length;
    fillWhenChanged(this.notes, notes, () => notes.map((note) => el("li", {}, `${clock(this.session.start + note.start, this.zone, "full")} · ${note.text}`)));
  }

  close() {
    this.loads += 1;
    this.stopFollowing?.();
    this.resizing.disconnect();
    this.actions.close();
    this.details.close();
    clearTimeout(this.timer);
    this.charts.forEach((chart) => chart.close());
    this.root.replaceChildren();
  }
}
