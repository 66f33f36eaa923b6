// What a person does to a whole session or subject: end, archive, bring back, delete.

import { request, send, subjectPath } from "../common/api.js";
import { confirmed, tell } from "../common/dialogs.js";
import { button, el } from "../common/dom.js";
import { Message } from "../common/message.js";

const ERASING_POLL_MS = 2000;
const DELETE_TIMEOUT_MS = 30000; // the service answers within 10 s, and goes on by itself

export const archive = (name) => send(subjectPath(name, "archive"));
export const bringBack = (name) => send(subjectPath(name, "archive"), {}, "DELETE");
export const ARCHIVING = "An open session ends, and nothing is erased. It stays listed in the room, under Archived, and comes back by itself if it sends data.";

async function erase(name) {
  let deletion = await send(subjectPath(name, "delete"), { confirm: name }, "POST", DELETE_TIMEOUT_MS);
  if (deletion.state === "erasing") tell(`${name} is being erased`, ["This goes on by itself. You will be told here when it is done."]);
  while (deletion.state === "erasing") {
    await new Promise((resolve) => setTimeout(resolve, ERASING_POLL_MS));
    deletion = await request(subjectPath(name, "deletion")).catch(() => deletion);
  }
  tell(`${name} is deleted`, deletion.not_reached);
}

export class Actions {
  // `changed` asks for a fresh status.
  constructor(name, changed) {
    this.name = name;
    this.changed = changed;
    this.message = new Message();
    this.end = button("End session", () => this.askToEnd());
    this.archive = button("Archive", () => this.askToArchive());
    this.bringBack = button("Bring back", () => this.report(bringBack(name), "It is back among the subjects."));
    const remove = button("Delete", () => this.askToDelete(), { class: "danger" });
    this.node = el("div", { class: "row" }, this.end, this.archive, this.bringBack, remove, this.message.node);
  }

  refresh(subject, role, showsLatest) {
    this.node.hidden = role !== "full";
    this.end.hidden = !showsLatest || subject.session?.ended !== false;
    this.archive.hidden = Boolean(subject.archived);
    this.bringBack.hidden = !subject.archived;
  }

  async report(asked, success) {
    await this.message.report(asked, success);
    this.changed();
  }

  async askToEnd() {
    const question = { title: "End this session?", words: "The next data begin a new one.", action: "End it" };
    if (await confirmed(question)) this.report(send(subjectPath(this.name, "end")), "The session has ended.");
  }

  async askToArchive() {
    const question = { title: `Archive ${this.name}?`, words: ARCHIVING, action: "Archive it" };
    if (await confirmed(question)) this.report(archive(this.name), "Archived.");
  }

  async askToDelete() {
    const words = "Every session is erased from the store, with its signals, stages, corrections, notes and alerts. This cannot be undone.";
    if (!(await confirmed({ title: `Delete ${this.name}?`, words, action: "Delete for ever", mustType: this.name }))) return;
    this.message.wait("Erasing…");
    this.report(erase(this.name));
  }
}
