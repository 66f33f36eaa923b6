// A line that tells how an action went, and then goes away.

import { button, el, setText } from "./dom.js";

const SAID_MS = 6000;
const FAILED_MS = 20000;

export class Message {
  constructor() {
    this.said = el("span", { class: "muted", role: "status" });
    this.problem = el("span", { class: "error", role: "alert" });
    this.dismiss = button("×", () => this.clear(), { class: "small", "aria-label": "Close the message", hidden: true });
    this.node = el("div", { class: "row message" }, this.said, this.problem, this.dismiss);
  }

  show(said, problem, lastsMs) {
    clearTimeout(this.timer);
    setText(this.said, said);
    setText(this.problem, problem);
    this.dismiss.hidden = !problem;
    this.node.classList.toggle("showing", Boolean(said || problem));
    if (lastsMs) this.timer = setTimeout(() => this.clear(), lastsMs);
  }

  clear() {
    this.show("", "");
  }

  say(words) {
    this.show(words, "", SAID_MS);
  }

  // It stays until the next message.
  wait(words) {
    this.show(words, "");
  }

  fail(error) {
    this.show("", `Not done: ${error.message}`, FAILED_MS);
  }

  // Waits for a request, and tells how it went. `success` may be a function of the answer. True if it went well.
  async report(asked, success = "") {
    try {
      const answer = await asked;
      this.say(typeof success === "function" ? success(answer) : success);
      return true;
    } catch (error) {
      this.fail(error);
      return false;
    }
  }
}
