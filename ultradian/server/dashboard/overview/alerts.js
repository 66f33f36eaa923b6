// The alerts that need someone, their sound, silences, and their history.

import { request, send, subjectLink } from "../common/api.js";
import { button, el, fillWhenChanged, setText } from "../common/dom.js";
import { clock } from "../common/format.js";
import { Message } from "../common/message.js";

export const RANK = { critical: 0, warning: 1, info: 2 };
export const SIGNS = { critical: "■", warning: "▲", info: "●" };
const SEVERITY_WORDS = { critical: "Critical", warning: "Warning", info: "Info" };
const SILENCES = { "15 min": 900, "1 h": 3600, "8 h": 28800 };
const MOST_SHOWN = 8;
const BEEP_MS = 5000;

// An alert about old data, such as a replay, is listed but calls nobody.
export const needsSomeone = (alert) => alert.state === "firing" && !alert.silenced && !alert.old_data;
// The severity of the worst that needs someone, if any does.
export const worstSeverity = (alerts) => Object.keys(RANK).find((severity) => alerts.some((alert) => needsSomeone(alert) && alert.severity === severity));

const oldDataBadge = (alert) => Boolean(alert.old_data) && el("span", { class: "badge" }, "about old data");
const when = (alert, detail) => clock(Date.parse(alert.wall_time ?? alert.time) / 1000, undefined, detail);

export class Alerts {
  // `changed` asks for a fresh status.
  constructor(root, soundButton, changed) {
    Object.assign(this, { root, soundButton, changed, lastBeep: 0 });
    this.list = el("div", { class: "alerts", "aria-live": "polite" });
    this.message = new Message();
    root.append(this.message.node, this.list);
    soundButton.onclick = () => {
      localStorage.setItem("sound", this.audio?.state === "running" && this.wantsSound ? "off" : "on");
      this.wake().then(() => this.beep(true));
    };
    // A browser lets a page sound only after a click or a key.
    for (const gesture of ["pointerup", "keyup"]) {
      addEventListener(gesture, (event) => event.target !== soundButton && this.wantsSound && this.wake());
    }
    this.showSound();
  }

  get wantsSound() {
    return localStorage.getItem("sound") === "on";
  }

  async wake() {
    await (this.audio ??= new AudioContext()).resume();
    this.showSound();
  }

  showSound() {
    const on = this.wantsSound && this.audio?.state === "running";
    setText(this.soundButton, on ? "Sound on" : this.wantsSound ? "Click to allow sound" : "Sound off");
    this.soundButton.setAttribute("aria-pressed", on);
  }

  beep(atOnce = false) {
    if (!this.wantsSound || this.audio?.state !== "running" || (!atOnce && Date.now() - this.lastBeep < BEEP_MS)) return;
    this.lastBeep = Date.now();
    const tone = new OscillatorNode(this.audio, { frequency: 880 });
    tone.connect(new GainNode(this.audio, { gain: 0.2 })).connect(this.audio.destination);
    tone.start();
    tone.stop(this.audio.currentTime + 0.25);
  }

  act(path, body, method) {
    this.message.report(send(path, body, method)).then(this.changed);
  }

  row(alert, mayChange) {
    const silence = ({ target }) => {
      this.act("api/silences", { duration_s: +target.value, subject: alert.subject, name: alert.name });
      target.value = ""; // or a refused silence would look chosen, and could not be chosen again
    };
    const choices = Object.entries(SILENCES).map(([label, seconds]) => el("option", { value: seconds }, label));
    return el(
      "div",
      { class: `card row alert ${alert.severity} ${needsSomeone(alert) ? "" : "seen"}` },
      el("b", { class: "mark" }, `${SIGNS[alert.severity]} ${SEVERITY_WORDS[alert.severity]}`),
      el("a", { href: subjectLink(alert.subject) }, alert.subject),
      el("span", { class: "text" }, el("b", {}, alert.name), ` ${alert.message}`),
      oldDataBadge(alert),
      el("span", { class: "muted" }, `${alert.silenced ? "silenced, " : ""}${alert.state === "acknowledged" ? "acknowledged" : "since"} ${when(alert, alert.old_data ? "full" : undefined)}`),
      mayChange && alert.state === "firing" && button("Acknowledge", () => this.act(`api/alerts/${alert.id}/ack`)),
      mayChange && !alert.silenced && el("select", { "aria-label": "Silence for", onchange: silence }, el("option", { value: "", hidden: true }, "Silence"), ...choices),
    );
  }

  silenceRow(silence, mayChange) {
    const words = `Silenced until ${clock(silence.until)}: ${silence.name ?? "every alert"} for ${silence.subject ?? "every subject"}`;
    const end = () => this.act(`api/silences/${silence.id}`, {}, "DELETE");
    return el("div", { class: "row muted" }, words, mayChange && button("End silence", end));
  }

  render(alerts, silences, role) {
    const ordered = alerts.toSorted((a, b) => needsSomeone(b) - needsSomeone(a) || RANK[a.severity] - RANK[b.severity]);
    const [waiting, mayChange] = [alerts.filter(needsSomeone), role === "full"];
    const rest = ordered.slice(MOST_SHOWN);
    this.root.hidden = !alerts.length && !silences.length && !this.message.problem.textContent;
    fillWhenChanged(this.list, [ordered, silences, role], () => [
      ...ordered.slice(0, MOST_SHOWN).map((alert) => this.row(alert, mayChange)),
      ...(rest.length ? [el("details", {}, el("summary", {}, `${rest.length} more alerts`), ...rest.map((a) => this.row(a, mayChange)))] : []),
      ...silences.map((silence) => this.silenceRow(silence, mayChange)),
    ]);
    document.title = waiting.length ? `(${waiting.length}) Ultradian` : "Ultradian";
    if (waiting.some((alert) => alert.severity !== "info")) this.beep();
  }
}

export async function showHistory(box) {
  const history = box.open && (await request("api/alerts/history").catch(() => null));
  if (!history) return;
  const line = (a) => el("li", {}, `${when(a, "full")} · ${a.subject} · `, el("b", {}, `${a.name} ${a.state}`), ` ${a.message} `, oldDataBadge(a));
  fillWhenChanged(box.querySelector("ul"), history, () => (history.updates.length ? history.updates.map(line) : ["No alerts yet."]));
}
