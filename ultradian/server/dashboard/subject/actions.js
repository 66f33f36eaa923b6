// What a person does to one subject: scoring epochs, notes, downloads, ending the session.

import { send, subjectPath, throwIfRefused } from "../common/api.js";
import { button, el, setText } from "../common/dom.js";
import { clock } from "../common/format.js";

const KEYS = {
  human: { w: "W", 1: "N1", 2: "N2", 3: "N3", r: "REM", u: "unscored" },
  rodent: { w: "W", n: "NREM", r: "REM", u: "unscored" },
};
const DOWNLOADS = { report: "Report", edf: "EDF+", bdf: "BDF+ (24 bit)", csv: "CSV tables" };

export class Actions {
  constructor(page) {
    this.page = page;
    this.said = el("span", { class: "muted", role: "status" });
    this.problem = el("p", { class: "error", role: "alert" });
    this.warnings = el("div", { class: "card warnings", role: "alert", hidden: true });
    this.keys = el("span", { class: "row", hidden: true });
    this.toggle = button("Score", () => this.setScoring(!this.scoring), { "aria-pressed": "false" });
    const text = el("input", { placeholder: "Note, such as lights off", "aria-label": "Note", maxlength: 2000, required: true });
    const addNote = (event) => {
      event.preventDefault();
      const note = text.value;
      this.act("notes", { text: note }, "Noted.").then((done) => {
        if (done && text.value === note) text.value = "";
      });
    };
    const end = () => confirm("End this session? The next data begin a new one.") && this.act("end", {}, "The session has ended.");
    this.changing = el(
      "span",
      { class: "row" },
      this.toggle,
      this.keys,
      el("form", { class: "row", onsubmit: addNote }, text, el("button", {}, "Add note")),
      button("End session", end),
    );
    const choices = Object.entries(DOWNLOADS).map(([format, label]) => el("option", { value: format }, label));
    const downloads = el("select", { "aria-label": "Download", onchange: (event) => this.download(event.target) }, el("option", { value: "", hidden: true }, "Download"), ...choices);
    this.node = el("div", { class: "stack" }, el("div", { class: "row" }, this.changing, downloads, this.said), this.problem, this.warnings);
    this.onKey = (event) => {
      const stage = this.stages[event.key.toLowerCase()];
      const typing = event.target.matches("input, select") || event.ctrlKey || event.metaKey || event.altKey;
      if (this.scoring && stage && !typing && !event.repeat) this.score(stage);
    };
    addEventListener("keydown", this.onKey);
  }

  get stages() {
    return KEYS[this.page.species === "human" ? "human" : "rodent"];
  }

  refresh(mayChange) {
    this.changing.hidden = !mayChange;
    if (!mayChange && this.scoring) this.setScoring(false);
  }

  setScoring(scoring) {
    this.scoring = scoring;
    this.toggle.setAttribute("aria-pressed", scoring);
    this.keys.hidden = !scoring;
    this.keys.replaceChildren(...Object.entries(this.stages).map(([key, stage]) => button(`${stage} (${key})`, () => this.score(stage))));
    setText(this.said, scoring ? "A key scores the epoch shown as raw signal. It is final, and your stages replace the model's." : "");
    this.page.details.loadRaw();
  }

  score(stage) {
    const { details, session, zone } = this.page;
    const end = details.rawEnd;
    if (end != null) this.act("stages", { stage, end }, `Scored ${stage} up to ${clock(session.start + end, zone, "second")}.`);
  }

  say(words, problem = "") {
    setText(this.said, words);
    setText(this.problem, problem);
  }

  async act(what, body, success) {
    try {
      await send(subjectPath(this.page.name, what), body);
      this.say(success);
      return true;
    } catch (error) {
      this.say("", `Not done: ${error.message}`);
      return false;
    }
  }

  async download(choice) {
    const query = new URLSearchParams({ format: choice.value, session: this.page.session.id });
    choice.value = "";
    this.say("Making the file. A night takes up to half a minute.");
    try {
      const response = await fetch(`${subjectPath(this.page.name, "download")}?${query}`);
      await throwIfRefused(response);
      const href = URL.createObjectURL(await response.blob());
      const name = response.headers.get("content-disposition").match(/filename="(.*)"/)[1];
      el("a", { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60000);
      setText(this.said, "");
      this.showWarnings(name, JSON.parse(response.headers.get("ultradian-warnings") ?? "[]"));
    } catch (error) {
      this.say("", `Not done: ${error.message}`);
    }
  }

  // They stay until dismissed or until the next file, since they bear on what may be done with this one.
  showWarnings(name, warnings) {
    const dismiss = button("Dismiss", () => (this.warnings.hidden = true));
    const heading = el("div", { class: "row" }, el("b", {}, `▲ Before you use ${name}`), el("span", { class: "spacer" }), dismiss);
    this.warnings.replaceChildren(heading, el("ul", {}, ...warnings.map((warning) => el("li", {}, warning))));
    this.warnings.hidden = !warnings.length;
  }

  close() {
    removeEventListener("keydown", this.onKey);
  }
}
