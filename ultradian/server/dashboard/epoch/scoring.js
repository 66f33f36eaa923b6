// Correcting the epoch in the viewer, and taking corrections back.

import { send, subjectPath } from "../common/api.js";
import { button, el, remember, remembered } from "../common/dom.js";
import { clock } from "../common/format.js";
import { stageKeys, stageWord } from "../common/stages.js";
import { middleOf } from "./epochs.js";

export class Scoring {
  constructor(viewer) {
    this.viewer = viewer;
    this.page = viewer.page;
    this.history = []; // each changed epoch as it was before, the latest last
    this.keys = new Map([
      ["z", () => this.undo()],
      ["backspace", () => this.correct(null)],
      ["delete", () => this.correct(null)],
    ]);
    this.stageButtons = new Map();
    for (const [stage, key] of Object.entries(stageKeys(this.page.context.settings.species))) {
      const node = button(`${stageWord(stage)} (${key})`, () => this.correct(stage), { class: "stage-key" });
      node.style.setProperty("--stage", `var(--${stage})`);
      this.stageButtons.set(stage, node);
      this.keys.set(key, () => this.correct(stage));
    }
    this.undoButton = button("Undo (z)", () => this.undo());
    this.removeButton = button("Remove correction", () => this.correct(null));
    this.advance = el("input", { type: "checkbox", checked: remembered("advance") ?? true, onchange: () => remember("advance", this.advance.checked) });
    const advance = el("label", { class: "row muted" }, this.advance, "then go to the next");
    this.node = el("div", { class: "row", role: "group", "aria-label": "Correct this epoch" }, ...this.stageButtons.values(), advance, el("span", { class: "spacer" }), this.removeButton, this.undoButton);
  }

  show(epoch) {
    this.undoButton.disabled = !this.history.length;
    this.removeButton.disabled = epoch?.source !== "correction";
    for (const [stage, node] of this.stageButtons) node.setAttribute("aria-current", stage === epoch?.stage);
  }

  async store({ start, end }, stage) {
    const { name, session } = this.page;
    await send(subjectPath(name, "corrections"), { start, end, stage, session: session.id });
    this.page.changed();
  }

  timeOf(epoch) {
    return clock(this.page.session.start + epoch.start, this.page.zone, "second");
  }

  // A null stage removes the correction. In live scoring a key is for the epoch on view, even if the next is on its way.
  correct(stage) {
    const { viewer } = this;
    const seen = viewer.mode === "latest" && viewer.epoch;
    viewer.inTurn(async () => {
      const epoch = seen && seen.start !== viewer.epoch?.start ? seen : viewer.epoch;
      if (!epoch || (stage == null && epoch.source !== "correction")) return;
      await this.store(epoch, stage);
      this.history.push(epoch);
      viewer.message.say(stage ? `${this.timeOf(epoch)} is now ${stageWord(stage)}.` : `The correction of ${this.timeOf(epoch)} is removed.`);
      if (viewer.mode === "chosen" && stage && this.advance.checked) await viewer.stepNow(1);
      else if (viewer.epoch) await viewer.showEpochAt(middleOf(viewer.epoch));
    });
  }

  undo() {
    const { viewer } = this;
    viewer.inTurn(async () => {
      const before = this.history.at(-1);
      if (!before) return;
      await this.store(before, before.source === "correction" ? before.stage : null);
      this.history.pop();
      viewer.message.say(`Undone: ${this.timeOf(before)} is ${stageWord(before.stage ?? "unscored")} again.`);
      await viewer.goNow(middleOf(before));
    });
  }
}
