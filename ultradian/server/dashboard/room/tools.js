// What a person does to the whole room: one download, archiving, and reloading the configuration.

import { send, subjectLink } from "../common/api.js";
import { confirmed, tell } from "../common/dialogs.js";
import { button, el, fillWhenChanged, setText } from "../common/dom.js";
import { Download } from "../common/download.js";
import { byName, counted } from "../common/format.js";
import { Message } from "../common/message.js";
import { archive, ARCHIVING, bringBack } from "../subject/actions.js";

const DOWNLOADS = { csv: "Tables and figure (CSV)", parquet: "Tables and figure (Parquet)", report: "Report" };
const RELOAD_TIMEOUT_MS = 60000;

export class Tools {
  // `changed` asks for a fresh status.
  constructor(room, changed) {
    this.room = room;
    this.changed = changed;
    this.message = new Message();
    this.download = new Download("Download all", DOWNLOADS, (format) => this.downloadOf(format), this.message);
    this.raw = el("input", { type: "checkbox" });
    this.everySession = el("input", { type: "checkbox" });
    const option = (box, words) => el("label", { class: "row muted" }, box, words);
    this.files = el("span", { class: "row" }, this.download.menu, this.download.range, option(this.everySession, "earlier sessions too"), option(this.raw, "with raw signal"));
    this.archiveButton = button("Archive", () => this.askToArchive(), { hidden: true });
    this.reloadButton = button("Reload configuration", () => this.reload());
    this.node = el("div", { class: "row tools" }, this.files, this.archiveButton, this.reloadButton);
    this.messages = [this.message.node, this.download.warnings];
    this.archivedTitle = el("summary");
    this.archivedList = el("ul", { class: "plain" });
    const about = el("p", { class: "about" }, "These are in the download for all, unless you tick the subjects that you want.");
    this.archived = el("details", { class: "card", id: "archived", hidden: true }, this.archivedTitle, about, this.archivedList);
  }

  // `subjects` includes the archived ones.
  refresh(subjects, role) {
    this.mayChange = role === "full";
    this.reloadButton.hidden = !this.mayChange;
    this.files.hidden = !subjects.some((subject) => subject.session);
    const archived = subjects.filter((subject) => subject.archived).map(({ subject, group }) => ({ name: subject, group }));
    this.archived.hidden = !archived.length;
    setText(this.archivedTitle, `Archived (${archived.length})`);
    fillWhenChanged(this.archivedList, [archived, role], () => archived.sort((a, b) => byName(a.name, b.name)).map((subject) => this.archivedLine(subject)));
    this.showChoice();
  }

  archivedLine({ name, group }) {
    const back = () => this.message.report(bringBack(name)).then(this.changed);
    const backButton = this.mayChange && button("Bring back", back, { class: "small", "aria-label": `Bring back ${name}` });
    return el("li", { class: "row" }, el("a", { href: subjectLink(name) }, name), el("span", { class: "muted" }, group), backButton);
  }

  showChoice() {
    const { chosen, groupChoice } = this.room;
    setText(this.download.prompt, chosen.length ? `Download ${chosen.length} ticked` : groupChoice.value ? "Download this group" : "Download all");
    this.archiveButton.hidden = !chosen.length || !this.mayChange;
    setText(this.archiveButton, `Archive ${chosen.length} ticked`);
  }

  downloadOf(format) {
    const { chosen, groupChoice } = this.room;
    const who = chosen.length ? { subject: chosen } : { group: groupChoice.value || null };
    const raw = this.raw.checked && format !== "report";
    return { path: "api/download", query: { format, ...who, session: this.everySession.checked ? "all" : "latest", raw } };
  }

  async askToArchive() {
    const { chosen } = this.room;
    if (!(await confirmed({ title: `Archive ${counted(chosen.length, "subject")}?`, words: `${chosen.join(", ")}. ${ARCHIVING}`, action: "Archive" }))) return;
    const refusals = [];
    for (const name of chosen) await archive(name).catch((error) => refusals.push(`${name}: ${error.message}`));
    this.message.say(`Archived ${counted(chosen.length - refusals.length, "subject")}.`);
    this.changed();
    if (refusals.length) tell(`Not archived: ${counted(refusals.length, "subject")}`, refusals);
  }

  async reload() {
    const words = "The service reads its file again. If a subject's analysis settings have changed, its session ends and a new one begins.";
    if (!(await confirmed({ title: "Reload the configuration?", words, action: "Reload" }))) return;
    try {
      tell("The configuration is reloaded", [(await send("api/reload", {}, "POST", RELOAD_TIMEOUT_MS)).message]);
    } catch (error) {
      tell("The configuration was not reloaded", [error.message]);
    }
    this.changed();
  }
}
