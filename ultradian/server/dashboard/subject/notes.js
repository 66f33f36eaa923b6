// What people have marked in a session: notes, and lights off and on.

import { address, send, subjectPath } from "../common/api.js";
import { button, el, fillWhenChanged, setText } from "../common/dom.js";
import { clock } from "../common/format.js";
import { Message } from "../common/message.js";

const LONGEST_NOTE = 2000; // characters

export class Notes {
  constructor(page) {
    this.page = page;
    this.marks = []; // in order of time, each with `start` and `text`, and with `event` if it is about the lights
    this.message = new Message();
    this.when = el("p", { class: "about" });
    this.text = el("input", { placeholder: "Note, such as electrode fixed", "aria-label": "Note", maxlength: LONGEST_NOTE, required: true });
    // The marks bound the statistics of a night. An animal's lights are a schedule, in the configuration.
    const isPerson = page.context.settings.species === "human";
    const lights = ["off", "on"].map((event) => button(`Mark lights ${event}`, () => this.markLights(event), { hidden: !isPerson }));
    this.form = el("form", { class: "row", onsubmit: (event) => this.add(event) }, this.text, el("button", {}, "Add note"), ...lights);
    this.list = el("ul", { id: "notes", class: "plain", "aria-label": "Notes" });
    const header = el("header", { class: "row" }, el("h2", {}, "Notes"), this.when);
    this.node = el("section", { class: "card stack notes" }, header, this.form, this.message.node, this.list);
  }

  // The chosen moment, or null for the end of the data.
  get start() {
    const { viewer, moment } = this.page;
    return viewer.epoch?.start ?? moment;
  }

  async change(path, body, success, method) {
    const done = await this.message.report(send(path, body, method), success);
    if (done) this.page.changed();
    return done;
  }

  async add(event) {
    event.preventDefault();
    const { name, session } = this.page;
    const text = this.text.value;
    const done = await this.change(subjectPath(name, "notes"), { text, start: this.start, session: session.id }, "Noted.");
    if (done && this.text.value === text) this.text.value = "";
  }

  markLights(event) {
    const { name, session } = this.page;
    this.change(subjectPath(name, "lights"), { event, start: this.start, session: session.id }, `Lights ${event} is marked.`);
  }

  unmarkLights(event) {
    const { name, session } = this.page;
    this.change(address(subjectPath(name, "lights"), { event, session: session.id }), {}, "The mark is removed.", "DELETE");
  }

  line(mark) {
    const { page } = this;
    const time = button(clock(page.session.start + mark.start, page.zone, "dayAndMinute"), () => page.choose(mark.start), { class: "link" });
    const remove = mark.event && page.mayChange && button("Remove", () => this.unmarkLights(mark.event), { class: "small", "aria-label": `Remove lights ${mark.event}` });
    return el("li", {}, time, " ", el(mark.event ? "b" : "span", {}, mark.text), " ", remove);
  }

  draw() {
    const { page, start } = this;
    const { notes, lights } = page.context;
    const lightMarks = Object.entries(lights).map(([event, at]) => ({ event, start: at, text: `Lights ${event}` }));
    this.marks = [...notes, ...lightMarks].sort((a, b) => a.start - b.start);
    this.form.hidden = !page.mayChange;
    this.node.hidden = !page.mayChange && !this.marks.length;
    const chosen = start != null && `A note or mark goes at ${clock(page.session.start + start, page.zone, "second")}.`;
    const otherwise = `A note or mark goes at ${page.isOpen ? "the present" : "the session's end"}, unless you first click a moment in a chart.`;
    setText(this.when, page.mayChange ? chosen || otherwise : "");
    fillWhenChanged(this.list, [this.marks, page.mayChange], () => this.marks.map((mark) => this.line(mark)));
  }
}
