// A menu of files to download, with boxes for a range of time and the warnings that came with the last one.

import { address, throwIfRefused } from "./api.js";
import { button, el, options } from "./dom.js";

const KEEP_FILE_MS = 60000;

export class Download {
  // `formats` has a label for each format. `ask` gives the path and query for one. `message` tells how it goes.
  constructor(label, formats, ask, message) {
    this.ask = ask;
    this.message = message;
    this.prompt = el("option", { value: "", hidden: true }, label);
    this.menu = el("select", { "aria-label": label, onchange: () => this.fetch() }, this.prompt, ...options(formats));
    const hint = "For the download: 23:00, 2026-01-06 07:00, 90min from the start, end-24h, or in the second box +8h. Empty takes all.";
    const box = (name, placeholder) => el("input", { type: "text", size: 9, "aria-label": name, placeholder, title: hint });
    this.from = box("File begins", "from: start");
    this.to = box("File ends", "to: end");
    this.range = el("span", { class: "row time-range" }, this.from, this.to);
    this.warnings = el("div", { class: "card warnings", role: "alert", hidden: true });
  }

  async fetch() {
    const { path, query } = this.ask(this.menu.value);
    this.menu.value = "";
    this.message.wait("Making the file. Each night or day of EEG takes up to half a minute.");
    try {
      const response = await fetch(address(path, { ...query, from: this.from.value.trim() || null, to: this.to.value.trim() || null }));
      await throwIfRefused(response);
      const href = URL.createObjectURL(await response.blob());
      const name = response.headers.get("content-disposition").match(/filename="(.*)"/)[1];
      el("a", { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), KEEP_FILE_MS);
      this.message.clear();
      this.showWarnings(name, JSON.parse(response.headers.get("ultradian-warnings") ?? "[]"));
    } catch (error) {
      this.message.fail(error);
    }
  }

  // They stay until dismissed or until the next file, since they bear on what may be done with this one.
  showWarnings(name, warnings) {
    const dismiss = button("Dismiss", () => (this.warnings.hidden = true));
    const heading = el("div", { class: "row" }, el("b", {}, `▲ Before you use ${name}`), el("span", { class: "spacer" }), dismiss);
    this.warnings.replaceChildren(heading, el("ul", {}, ...warnings.map((warning) => el("li", {}, warning))));
    this.warnings.hidden = !warnings.length;
  }
}
