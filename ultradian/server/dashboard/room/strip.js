// One subject's row in the room: its name, its present stage, and its hypnogram on the room's clock.

import { subjectLink } from "../common/api.js";
import { prepared } from "../common/canvas.js";
import { colour, el, setText } from "../common/dom.js";
import { clock, freshness } from "../common/format.js";
import { presentStage, stageRow, stageRows, stageWord } from "../common/stages.js";
import { SIGNS } from "../overview/alerts.js";

const CORRECTION_MARK_PX = 3;
const MARGIN_PX = 5; // above and below the stages

export class Strip {
  // `room` has the times `from` and `to`, and is told when the choice of subjects changes.
  constructor(name, room) {
    this.name = name;
    this.room = room;
    this.tick = el("input", { type: "checkbox", "aria-label": `Choose ${name}`, onchange: () => room.showChoice() });
    this.sign = el("span", { class: "sign" });
    this.present = el("span", { class: "present" });
    this.canvas = el("canvas", { role: "img", "aria-label": `Hypnogram of ${name}`, onclick: (event) => this.open(event) });
    this.remark = el("span", { class: "muted remark" });
    const label = el("div", { class: "label" }, this.tick, el("a", { href: subjectLink(name), title: name }, name), this.sign);
    this.node = el("div", { class: "strip" }, label, el("div", { class: "track" }, this.canvas, this.remark), this.present);
  }

  // A click opens that moment. If the row is empty, it brings the room's clock to the subject's last data.
  open({ offsetX }) {
    const { from, to, span } = this.room;
    if (!this.isEmpty) location.hash = subjectLink(this.name, Math.round(from + (offsetX / this.canvas.clientWidth) * (to - from)));
    else if (this.subject.session) this.room.look(span, lastUnix(this.subject));
  }

  describe(subject, now, severity) {
    this.subject = subject;
    if (!subject.session) this.forget();
    const fresh = freshness(subject, now);
    const present = presentStage(subject, fresh, now);
    const isCurrent = present && !present.old;
    const otherwise = fresh.waiting ? "waiting" : fresh.ended ? "ended" : fresh.old || (present && !present.behind) ? "no data" : "no stage";
    setText(this.present, isCurrent ? stageWord(present.stage) : otherwise);
    this.present.classList.toggle("old", !isCurrent);
    this.present.style.setProperty("--stage", `var(--${present?.stage ?? "line"})`);
    this.node.dataset.severity = severity ?? "";
    setText(this.sign, SIGNS[severity] ?? "");
    this.sign.title = severity ? `An alert is firing: ${severity}` : "";
  }

  // How the subject and the room stand as a row is asked for. While `past` stays the same, only the row's end can change.
  standing() {
    const { from, to, span } = this.room;
    const { session, latest, seq } = this.subject;
    const past = JSON.stringify([span, session.id, latest.correction?.seq, latest.sleep_bout?.seq, Boolean(latest.stage)]);
    return { from, to, past, seq, scoredUntil: session.start + ((latest.stage ?? latest.activity)?.t ?? 0) };
  }

  // The time up to which what it holds is still right.
  knownUntil() {
    const { fetched } = this;
    const now = this.standing();
    if (fetched?.past !== now.past || now.from < fetched.from) return now.from;
    return Math.max(now.from, fetched.seq === now.seq ? fetched.to : Math.min(fetched.to, fetched.scoredUntil));
  }

  // `row` is its part of the room's answer, and replaces all that it held from `start` on.
  take(row, start, standing) {
    const kept = (stretches = []) =>
      stretches.filter(([first, last]) => first < start && last > standing.from).map(([first, last, ...rest]) => [first, Math.min(last, start), ...rest]);
    const parts = ["runs", "corrections", "dark"].map((part) => [part, [...kept(start > standing.from ? this.found?.[part] : []), ...row[part]]]);
    this.found = Object.fromEntries(parts);
    this.fetched = standing;
    this.draw();
  }

  fail(error) {
    this.forget();
    this.found = { problem: `Not loaded: ${error.message}` };
    this.draw();
  }

  forget() {
    this.found = null;
    this.fetched = null;
  }

  explain() {
    const { subject, found } = this;
    if (!subject.session) return "Waiting for its first data";
    if (!found) return "Loading…";
    if (found.problem) return found.problem;
    return this.isEmpty ? `Nothing scored here. Its data end ${clock(lastUnix(subject), this.room.zone, "full")}` : "";
  }

  // Stretches are [start, end, stage], in Unix times.
  draw() {
    const { from, to } = this.room;
    const { runs = [], corrections = [], dark = [] } = this.found ?? {};
    const isShown = ([start, end]) => end > from && start < to;
    this.isEmpty = !runs.some(isShown) && !corrections.some(isShown);
    this.node.dataset.stages = [...new Set(runs.map(([, , stage]) => stage))].join(" ");
    setText(this.remark, this.explain());
    const { ctx, width, height } = prepared(this.canvas);
    const rows = stageRows(this.subject.species);
    const rowHeight = (height - 2 * MARGIN_PX) / rows.length;
    const x = (unix) => Math.round(((unix - from) / (to - from)) * width * devicePixelRatio) / devicePixelRatio;
    const fill = (start, end, top, tall, name, leastWidth = 0) => {
      ctx.fillStyle = colour(name);
      ctx.fillRect(x(start), top, Math.max(x(end) - x(start), leastWidth), tall);
    };
    const paint = ([start, end, stage]) => {
      const row = stage === "rest" ? 0 : stageRow(stage, rows);
      if (row == null) fill(start, end, height / 2, 1, "unscored");
      else fill(start, end, MARGIN_PX + (rows.length - 1 - row) * rowHeight, rowHeight, stage);
    };
    runs.forEach(paint);
    for (const correction of corrections) {
      const [start, end] = correction;
      ctx.clearRect(x(start), 0, x(end) - x(start), height);
      paint(correction);
      fill(start, end, height - CORRECTION_MARK_PX, CORRECTION_MARK_PX, "green", CORRECTION_MARK_PX);
    }
    ctx.globalCompositeOperation = "destination-over";
    for (const [start, end] of dark) fill(start, end, 0, height, "night");
  }
}

// Where a subject's data end.
export function lastUnix({ session, latest }) {
  return session.start + Math.max(0, ...Object.values(latest).filter((update) => update.session === session.id).map((update) => update.t));
}
