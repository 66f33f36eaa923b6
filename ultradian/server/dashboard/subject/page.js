// One subject: how it stands now, and one of its sessions.

import { request, subjectPath } from "../common/api.js";
import { ArmingSwitch } from "../common/arming.js";
import { el, fillWhenChanged, setText } from "../common/dom.js";
import { Download } from "../common/download.js";
import { clock, duration, freshness, number } from "../common/format.js";
import { Message } from "../common/message.js";
import { presentStage, stageWord } from "../common/stages.js";
import { Actions } from "./actions.js";
import { SessionPage } from "./session.js";

const DOWNLOADS = { report: "Report", edf: "EDF+", bdf: "BDF+ (24 bit)", csv: "CSV tables" };

function stageWords({ stage, old, behind, behindS }) {
  if (!old) return stageWord(stage);
  return behind ? `No stage for the last ${duration(behindS)}` : `Last seen in ${stageWord(stage)}`;
}

export class SubjectPage {
  // `changed` asks for a fresh status.
  constructor(root, name, changed) {
    this.root = root;
    this.name = name;
    this.chosenId = null; // null follows the latest session
    this.shown = null;
    this.openings = 0;
    this.message = new Message();
    const ask = (format) => ({ path: subjectPath(name, "download"), query: { format, session: this.shown.sessionId } });
    this.download = new Download("Download", DOWNLOADS, ask, this.message);
    this.actions = new Actions(name, changed);
    this.arming = new ArmingSwitch(name, changed);
    this.waiting = el("p", { class: "card muted", hidden: true }, "Nothing has come from this subject yet. Its charts will appear with its first data.");
    root.replaceChildren(this.buildHeading(), this.message.node, this.download.warnings, this.waiting, this.actions.node);
  }

  buildHeading() {
    this.origin = el("span", { class: "badge" });
    this.stage = el("span", { class: "badge present", id: "present-stage" });
    this.age = el("span");
    this.agreement = el("span", { class: "badge", id: "agreement" });
    const choose = () => {
      this.chosenId = this.sessionChoice.value === this.subject.session.id ? null : this.sessionChoice.value;
      this.open();
    };
    this.sessionChoice = el("select", { "aria-label": "Session", onchange: choose });
    this.menus = el("span", { class: "row menus" }, this.sessionChoice, this.download.menu);
    return el("div", { class: "row heading" }, el("h1", {}, this.name), this.origin, this.stage, this.age, this.agreement, el("span", { class: "spacer" }), this.arming.node, this.menus, this.download.range);
  }

  // Called with each fresh status from the service.
  refresh(subject, status) {
    this.subject = subject;
    this.status = status;
    this.describe();
    this.actions.refresh(subject, status.role, !this.chosenId);
    this.arming.refresh(subject, status.role);
    if (!subject.session) this.forgetSession();
    const hasEeg = Boolean(subject.latest.ratio);
    const state = JSON.stringify([subject.session, status.measures, hasEeg]);
    if (subject.session && state !== this.state) this.open();
    else if (subject.session) this.shown?.refresh(subject, status.role);
    this.state = state;
  }

  describe() {
    const { subject, status } = this;
    const fresh = freshness(subject, status.now);
    const present = presentStage(subject, fresh, status.now);
    const isPast = Boolean(this.chosenId);
    this.root.classList.toggle("old", fresh.old && !fresh.ended && !isPast);
    setText(this.origin, [subject.simulated ? `simulated ${subject.species}` : subject.species, subject.group, subject.archived && "archived"].filter(Boolean).join(" · "));
    this.origin.classList.toggle("simulated", subject.simulated);
    this.stage.hidden = !present || isPast || Boolean(fresh.ended);
    if (present) {
      setText(this.stage, stageWords(present));
      this.stage.classList.toggle("old", present.old);
      this.stage.style.setProperty("--stage", `var(--${present.stage})`);
    }
    setText(this.age, isPast ? "A past session" : fresh.text);
    this.age.className = (fresh.partly || (fresh.old && !fresh.ended && !fresh.waiting)) && !isPast ? "warn" : "muted";
    this.agreement.hidden = !subject.agreement || isPast;
    setText(this.agreement, `Scorer and model: κ ${number(subject.agreement?.kappa)} over ${subject.agreement?.epochs} epochs`);
    this.waiting.hidden = Boolean(subject.session);
    this.menus.hidden = !this.shown;
    this.download.range.hidden = !this.shown;
  }

  // Opens the session that holds this Unix time, at that moment.
  goTo(unix) {
    this.awaitedUnix = unix;
    this.open();
  }

  // The page of a session is built anew only for another session, other measures, or an EEG that began late.
  async open() {
    const turn = ++this.openings;
    try {
      const sessions = await request(subjectPath(this.name, "sessions"));
      const holding = this.awaitedUnix != null && (sessions.findLast((session) => session.start <= this.awaitedUnix) ?? sessions[0]);
      if (holding && turn === this.openings) this.chosenId = holding === sessions.at(-1) ? null : holding.id;
      const context = await request(subjectPath(this.name, "context"), { session: this.chosenId });
      if (turn !== this.openings) return;
      this.show(context, sessions);
      if (holding) this.shown.choose(this.awaitedUnix - holding.start);
      this.awaitedUnix = null;
    } catch {
      this.state = null; // so the next status tries again
    }
  }

  show(context, sessions) {
    const { subject, status } = this;
    const built = JSON.stringify([context.session, context.has_eeg, status.measures]);
    if (built !== this.built) {
      this.shown?.close();
      this.shown = new SessionPage(this.name, context, status.measures);
      this.actions.node.before(this.shown.node);
    }
    this.built = built;
    const label = (session) => `${clock(session.start, subject.timezone, "full")}${session.ended ? "" : " (open)"}`;
    fillWhenChanged(this.sessionChoice, sessions, () => sessions.toReversed().map((session) => el("option", { value: session.id }, label(session))));
    this.sessionChoice.value = context.session;
    this.describe();
    this.shown.refresh(subject, status.role);
  }

  // As after a deletion, for a subject that the configuration still names.
  forgetSession() {
    this.shown?.close();
    this.shown = null;
    this.built = null;
    this.chosenId = null;
  }

  draw() {
    this.shown?.draw();
    if (this.shown?.session) this.shown.viewer.draw();
  }

  close() {
    this.openings += 1;
    this.shown?.close();
    this.root.replaceChildren();
  }
}
