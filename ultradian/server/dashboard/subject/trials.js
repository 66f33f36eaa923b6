// A chart for each trigger that has trials in the stretch shown. The service leaves out the arm of a blind one.

import { Chart } from "../charts/chart.js";
import { request, subjectPath } from "../common/api.js";
import { el } from "../common/dom.js";
import { counted, duration, number } from "../common/format.js";

const BAR_HALF_HEIGHT = 0.33; // in rows
const REASONS = {
  old_data: "the data were too old",
  clock_ahead: "the sender's clock is ahead",
  recovery: "the data came before a restart",
  already_over: "it was already over",
  signal_loss: "the signal was lost",
  bad_lead: "the lead was bad",
  disarmed: "disarmed",
  no_output: "it has no output",
  output_failed: "the output failed",
  not_stored: "it could not be stored",
  shutdown: "the service was stopping",
  restart: "the service was restarted",
  reconfigured: "the trigger was changed",
  session_end: "the session ended",
  max_duration: "at its longest",
};

const isWithheld = (trial) => trial.output === "withheld" || trial.output === "unknown";

function inWords(trial) {
  const title = [`Trial ${trial.trial}`, trial.arm].filter(Boolean).join(", ");
  const reason = REASONS[trial.reason];
  if (trial.output === "withheld") return `${title}: not delivered (${reason})`;
  if (trial.output === "unknown") return `${title}: perhaps delivered (${reason})`;
  if (trial.on_at == null) return title;
  const began = `${title}: began ${number(trial.on_at - trial.start)} s after its data`;
  if (trial.output === "on") return `${began}, and is running`;
  return `${began}, ${trial.off_at == null ? "end unknown" : `lasted ${duration(trial.off_at - trial.on_at)}`}${reason ? ` (${reason})` : ""}`;
}

function tally(trials, isBlind, isCut) {
  const passed = trials.filter((trial) => trial.on_at != null);
  const inArm = (arm) => `${passed.filter((trial) => trial.arm === arm).length} ${arm}`;
  const parts = isBlind ? ["arms hidden"] : [inArm("stimulus"), inArm("sham")];
  return `${isCut ? "The first " : ""}${counted(trials.length, "trial")} here: ${parts.join(", ")}, ${trials.filter(isWithheld).length} not delivered.`;
}

// Its rows, from the bottom: trials that were not delivered, and then each arm.
function panelFor(name, place, isBlind, ownTrials) {
  const ticks = isBlind ? ["Missed", "Trial"] : ["Missed", "Sham", "Stim."];
  const rowOf = (trial) => (isWithheld(trial) ? 0 : trial.arm === "stimulus" ? 2 : 1);
  const colours = isBlind ? ["red", "text"] : ["red", "unscored", "green"];
  return {
    id: `trials-${place}`,
    title: `Trigger ${name}`,
    about: "",
    place: "first",
    signals: [],
    height: 40 + 18 * ticks.length,
    range: [-0.6, ticks.length - 0.4],
    ticks,
    rows: (page) => ownTrials().map((trial) => ({ ...trial, t: trial.end ?? page.session.last_t })),
    lines: [{ colour: "line", width: 0, value: rowOf }],
    note: inWords,
    timeOf: (trial) => trial.start,
    paint(brush, _, page) {
      for (const trial of ownTrials()) {
        const row = rowOf(trial);
        const end = Math.min(trial.off_at ?? trial.end ?? Infinity, page.session.last_t);
        brush.box(Math.min(trial.on_at ?? trial.start, end), end, row - BAR_HALF_HEIGHT, row + BAR_HALF_HEIGHT, colours[row]);
      }
    },
  };
}

export class Trials {
  constructor(page) {
    this.page = page;
    this.byName = new Map();
    this.charts = new Map(); // by name, and by whether it is blind
    this.loads = 0;
    this.node = el("div", { id: "trials" });
  }

  async load() {
    const { page } = this;
    const turn = ++this.loads;
    this.isOld = false;
    const query = { session: page.sessionId, start: page.from, end: page.end };
    const found = await request(subjectPath(page.name, "trials"), query).catch(() => null);
    if (turn !== this.loads) return;
    this.isOld ||= !found;
    if (!found) return;
    this.byName = Map.groupBy(found.trials, (trial) => trial.name);
    this.isCut = found.is_cut;
    this.draw();
  }

  draw() {
    this.charts.forEach((chart) => (chart.node.hidden = true));
    for (const [name, trials] of this.byName) {
      const isBlind = trials[0].arm == null;
      const key = JSON.stringify([name, isBlind]);
      if (!this.charts.has(key)) {
        const panel = panelFor(name, this.charts.size, isBlind, () => this.byName.get(name) ?? []);
        this.charts.set(key, new Chart(panel, this.page));
        this.node.append(this.charts.get(key).node);
      }
      const chart = this.charts.get(key);
      chart.node.querySelector(".about").textContent = tally(trials, isBlind, this.isCut);
      chart.draw();
    }
  }

  close() {
    this.loads += 1;
    this.charts.forEach((chart) => chart.close());
  }
}
