// The switch that disarms the triggers' outputs, for one subject or for all. Disarming asks no question.

import { send } from "./api.js";
import { confirmed } from "./dialogs.js";
import { button, el, setText } from "./dom.js";
import { Message } from "./message.js";

export class ArmingSwitch {
  // With no `subject`, it is the switch for all. `changed` asks for a fresh status.
  constructor(subject, changed) {
    this.subject = subject;
    this.changed = changed;
    this.message = new Message();
    this.state = el("span", { class: "warn", role: "status" });
    this.disarm = button(subject == null ? "Disarm all" : "Disarm", () => this.ask("disarm"), { class: "danger" });
    this.arm = button(subject == null ? "Arm all" : "Arm", () => this.askToArm());
    this.node = el("span", { class: "row arming", hidden: true }, this.state, this.disarm, this.arm, this.message.node);
  }

  // `own` has `triggers` and `disarmed`: it is the subject, or for all the service's status.
  refresh(own, role) {
    this.node.hidden = !own.triggers.length;
    this.disarm.hidden = own.disarmed || role !== "full";
    this.arm.hidden = !own.disarmed || role !== "full";
    setText(this.state, !own.disarmed ? "" : this.subject == null ? "■ All outputs are disarmed" : "■ Disarmed");
  }

  async ask(action) {
    await this.message.report(send(`api/triggers/${action}`, { subject: this.subject }));
    this.changed();
  }

  async askToArm() {
    const others = this.subject == null ? " A subject that was disarmed on its own page stays disarmed." : "";
    const question = { title: `Arm ${this.subject ?? "all"}?`, words: `Outputs are driven again from the next trial on.${others}`, action: "Arm" };
    if (await confirmed(question)) this.ask("arm");
  }
}
