// All subjects' hypnograms on one clock, by group.

import { request } from "../common/api.js";
import { el, fillWhenChanged, options, setText } from "../common/dom.js";
import { byName, clock, counted } from "../common/format.js";
import { SpanButtons, SPANS_S } from "../common/spans.js";
import { stageRows, stageWord } from "../common/stages.js";
import { worstSeverity } from "../overview/alerts.js";
import { ticks } from "./axis.js";
import { Tools } from "./tools.js";
import { lastUnix, Strip } from "./strip.js";

const SUBJECTS_PER_REQUEST = 4; // so that the first rows are there while the others load
const TIMEOUT_MS = 30000;
const LEAST_PAUSE_MS = 10000;
const LEAP_SHARE = 0.01; // of the stretch
const FEWEST_POINTS = 500;
const MOST_POINTS = 1500;
const FEWEST_FETCHED_POINTS = 10;
const SHORTEST_FETCH_S = 1;
const FIRST_SPANS = ["1 h", "6 h", "12 h", "1 day"];
const NO_GROUP = "";

function legendKey(name, words) {
  const key = el("span", {}, words);
  key.style.setProperty("--stage", `var(--${name})`);
  return key;
}

export class Room {
  // `changed` asks for a fresh status.
  constructor(root, changed) {
    this.chosenSpan = null;
    this.end = null; // null follows the latest data of any subject
    this.loads = 0;
    this.nextAt = 0; // when it is fetched again
    this.soonestAt = 0;
    this.strips = new Map();
    this.shown = [];
    this.spans = new SpanButtons(this, [...FIRST_SPANS, "3 days", "1 week"]);
    this.groupChoice = el("select", { "aria-label": "Group", onchange: () => this.arrange() });
    this.tools = new Tools(this, changed);
    this.tools.node.prepend(this.groupChoice);
    this.stretch = el("span", { class: "muted" });
    this.simulated = el("span", { class: "badge simulated" });
    this.legend = el("div", { class: "stage-times" });
    this.axis = el("div", { class: "time-axis muted" });
    this.rows = el("div");
    const heading = el("div", { class: "row heading" }, el("h1", {}, "Room"), this.stretch, this.simulated, el("span", { class: "spacer" }), this.tools.node);
    const clockRow = el("div", { class: "strip clock" }, el("span"), this.axis, el("span", { class: "present old" }, "now"));
    this.card = el("div", { class: "card panels" }, this.spans.node, this.legend, clockRow, this.rows);
    root.append(heading, ...this.tools.messages, this.card, this.tools.archived);
    new ResizeObserver(() => this.draw()).observe(this.axis);
  }

  // Called with each fresh status from the service, while the room is on view.
  refresh(everyone, status) {
    const subjects = everyone.filter((subject) => !subject.archived);
    this.subjects = subjects;
    this.card.hidden = !subjects.length;
    const simulated = subjects.filter((subject) => subject.simulated).length;
    this.simulated.hidden = !simulated;
    setText(this.simulated, simulated === subjects.length ? "simulated" : `${simulated} simulated`);
    const alertsOf = Map.groupBy(status.alerts, (alert) => alert.subject);
    const known = this.strips;
    this.strips = new Map(subjects.map(({ subject: name }) => [name, known.get(name) ?? new Strip(name, this)]));
    for (const subject of subjects) this.strips.get(subject.subject).describe(subject, status.now, worstSeverity(alertsOf.get(subject.subject) ?? []));
    this.arrange();
    this.tools.refresh(everyone, status.role);
    const hasLeapt = this.end == null && Math.abs(this.latestUnix - this.to) > LEAP_SHARE * this.span; // as a replay does
    if (Date.now() >= (hasLeapt ? this.soonestAt : this.nextAt) && !document.hidden) this.load();
  }

  arrange() {
    const groups = Map.groupBy(this.subjects.toSorted((a, b) => byName(a.subject, b.subject)), (subject) => subject.group ?? NO_GROUP);
    const named = [...groups.keys()].filter((group) => group !== NO_GROUP).sort(byName);
    fillWhenChanged(this.groupChoice, named, () => [el("option", { value: "" }, "All groups"), ...options(named)]);
    this.groupChoice.hidden = !named.length;
    const wanted = this.groupChoice.value ? [this.groupChoice.value] : [...named, NO_GROUP].filter((group) => groups.has(group));
    const stripsOf = (group) => groups.get(group).map(({ subject }) => this.strips.get(subject));
    const layout = wanted.map((group) => [group, groups.get(group).map(({ subject, session }) => [subject, session?.id])]);
    fillWhenChanged(this.rows, layout, () => {
      this.shown = wanted.flatMap(stripsOf);
      this.nextAt = 0;
      return wanted.map((group) => {
        const title = el("h2", {}, group || (named.length ? "No group" : "All subjects"), el("span", { class: "muted" }, ` · ${counted(groups.get(group).length, "subject")}`));
        return el("section", { class: "group" }, title, ...stripsOf(group).map((strip) => strip.node));
      });
    });
    this.showChoice();
    if (this.nextAt === 0) this.load();
  }

  // Those that are ticked.
  get chosen() {
    return this.shown.filter((strip) => strip.tick.checked).map((strip) => strip.name);
  }

  showChoice() {
    this.tools.showChoice();
  }

  get latestUnix() {
    const begun = this.shown.filter((strip) => strip.subject.session);
    return begun.length ? Math.max(...begun.map((strip) => lastUnix(strip.subject))) : Date.now() / 1000;
  }

  // Until someone chooses, the shortest that holds everyone's latest session, up to a day.
  get fittingSpan() {
    const { latestUnix } = this;
    const longestS = Math.max(0, ...this.shown.map(({ subject }) => latestUnix - (subject.session?.start ?? latestUnix)));
    return SPANS_S[FIRST_SPANS.find((label) => SPANS_S[label] >= longestS) ?? FIRST_SPANS.at(-1)];
  }

  look(span, end) {
    this.chosenSpan = span;
    this.end = end == null || end >= this.latestUnix ? null : end;
    this.load();
  }

  // It asks again once the picture could have moved by a pixel, and then only for what is new.
  async load() {
    const turn = ++this.loads;
    this.nextAt = Infinity;
    this.soonestAt = Infinity;
    this.span = this.chosenSpan ?? this.fittingSpan;
    this.to = this.end ?? this.latestUnix;
    this.from = this.to - this.span;
    this.zone = this.shown[0]?.subject.timezone;
    this.draw();
    const points = Math.min(MOST_POINTS, Math.max(FEWEST_POINTS, this.axis.clientWidth));
    const begun = this.shown.filter((strip) => strip.subject.session);
    let failed = false;
    this.card.setAttribute("aria-busy", "true");
    for (let first = 0; first < begun.length; first += SUBJECTS_PER_REQUEST) {
      const some = begun.slice(first, first + SUBJECTS_PER_REQUEST);
      const standings = some.map((strip) => strip.standing());
      const start = Math.min(...some.map((strip) => strip.knownUntil()), this.to - SHORTEST_FETCH_S);
      const share = (this.to - start) / this.span;
      const query = { subject: some.map((strip) => strip.name), start, end: this.to, points: Math.max(FEWEST_FETCHED_POINTS, Math.round(share * points)) };
      const answer = await request("api/room", query, { signal: AbortSignal.timeout(TIMEOUT_MS) }).catch((error) => ({ error }));
      if (turn !== this.loads) return;
      failed ||= Boolean(answer.error);
      some.forEach((strip, i) => (answer.error ? strip.fail(answer.error) : strip.take(answer.subjects[i], start, standings[i])));
    }
    this.card.setAttribute("aria-busy", "false");
    this.soonestAt = Date.now() + LEAST_PAUSE_MS;
    this.nextAt = Date.now() + Math.max(LEAST_PAUSE_MS, failed ? 0 : (1000 * this.span) / points);
  }

  draw() {
    const { from, to, zone } = this;
    setText(this.stretch, this.shown.length && to ? `${clock(from, zone, "dayAndMinute")} to ${clock(to, zone, "full")}, ${zone}` : "No subjects yet");
    if (!to || !this.axis.clientWidth) return;
    this.spans.show();
    this.axis.replaceChildren(...ticks(from, to, this.axis.clientWidth, zone));
    const subjects = this.shown.map((strip) => strip.subject);
    const stages = new Set(subjects.flatMap(({ species, latest }) => (latest.stage ? stageRows(species).toReversed() : latest.activity ? ["rest"] : [])));
    const keys = [...stages].map((stage) => [stage, stageWord(stage)]);
    keys.push(["green", "Corrected"]);
    if (subjects.some(({ lights, phase }) => lights || phase === "dark")) keys.push(["night", "Dark phase"]);
    fillWhenChanged(this.legend, keys, () => keys.map((key) => legendKey(...key)));
    this.shown.forEach((strip) => strip.draw());
  }

  // When it is next on view, it catches up at once.
  leave() {
    this.loads += 1;
    this.nextAt = 0;
  }
}
