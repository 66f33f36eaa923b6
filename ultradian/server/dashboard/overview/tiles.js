// A tile for each subject.

import { subjectLink } from "../common/api.js";
import { el, setText } from "../common/dom.js";
import { byName, conditionWord, counted, duration, freshness, NO_PROPENSITY, number, percent } from "../common/format.js";
import { presentStage, stageWord } from "../common/stages.js";
import { needsSomeone, RANK, SIGNS, worstSeverity } from "./alerts.js";

const NO_ALERT_RANK = 3;

function outlook({ propensity, lids, ratio }) {
  if (propensity?.forecast_10min != null) return `REM within 10 min: ${percent(propensity.forecast_10min)}`;
  if (propensity?.p != null) return `REM propensity ${percent(propensity.p)}`;
  if (propensity) return propensity.status === "in_rem" ? "In REM now" : `No propensity: ${NO_PROPENSITY[propensity.status]}`;
  if (ratio) return `Theta/delta ${number(ratio.ratio)}`;
  return lids?.lids != null ? `LIDS ${lids.lids.toFixed(1)}` : "";
}

function quality(conditions) {
  const faults = Object.entries(conditions).map(([name, condition]) => `${name}: ${conditionWord(condition)}`);
  return faults.length > 2 ? `${faults[0]}, and ${faults.length - 1} more` : faults.join(", ");
}

function headline({ sleep_bout: bout, activity }, present, fresh) {
  if (present) return stageWord(present.stage);
  if (fresh.waiting) return "Waiting";
  return bout?.event === "start" ? "At rest" : activity ? "Not at rest" : "No stage";
}

function since(subject, present) {
  if (!present) return "";
  if (present.old) return present.behind ? `${duration(present.behindS)} ago` : "when last seen";
  return subject.in_stage_s ? `for ${duration(subject.in_stage_s)}${subject.latest.stage.warming_up ? ", warming up" : ""}` : "";
}

const alertWords = (alert) => `${needsSomeone(alert) ? SIGNS[alert.severity] : "□"} ${alert.name}${alert.old_data ? " (old data)" : ""}`;

class Tile {
  constructor(name) {
    const part = (key, classes = "") => (this[key] = el("span", { class: `${key} ${classes}` }));
    this.node = el(
      "a",
      { class: "card tile", href: subjectLink(name), title: name },
      el("div", { class: "row" }, el("span", { class: "name" }, name), part("origin", "badge")),
      el("div", { class: "row" }, part("stage"), part("since", "muted")),
      part("outlook"),
      part("quality"),
      part("age"),
      part("arming", "warn"),
      part("alerts"),
    );
  }

  render(subject, status, current, alerts) {
    this.node.dataset.severity = worstSeverity(alerts) ?? "";
    setText(this.alerts, alerts.map(alertWords).join("  "));
    setText(this.arming, subject.triggers.length && (subject.disarmed || status.disarmed) ? "■ Disarmed" : "");
    const { latest } = subject;
    const fresh = freshness(subject, status.now);
    const faults = quality(subject.conditions);
    const present = presentStage(subject, fresh, status.now);
    this.node.classList.toggle("old", present?.old ?? fresh.old);
    this.node.setAttribute("aria-current", current);
    this.node.style.setProperty("--stage", `var(--${present?.stage ?? "line"})`);
    setText(this.origin, subject.simulated ? "simulated" : (subject.group ?? subject.species));
    this.origin.classList.toggle("simulated", subject.simulated);
    setText(this.stage, headline(latest, present, fresh));
    setText(this.since, since(subject, present));
    setText(this.outlook, present?.old ? "" : outlook(latest));
    setText(this.quality, faults ? `▲ ${faults}` : fresh.old || (present?.old && !present.behind) ? "" : "Signal good");
    this.quality.className = faults ? "warn" : "muted";
    const worrying = (fresh.old && !fresh.ended && !fresh.waiting) || fresh.partly;
    setText(this.age, worrying ? `▲ ${fresh.text}` : fresh.text);
    this.age.className = worrying ? "warn" : "muted";
  }
}

export class Overview {
  constructor(root) {
    this.tiles = new Map();
    this.grid = el("div", { class: "tiles" });
    this.empty = el(
      "p",
      { class: "card" },
      "No subjects yet. They appear with their first data. To try one: ",
      el("code", {}, "ultradian replay --to lsl --subject test --speed 100"),
    );
    this.filter = el("input", { type: "search", placeholder: "Find a subject", "aria-label": "Find a subject", oninput: () => this.again() });
    this.count = el("span", { class: "muted" });
    this.bar = el("div", { class: "row" }, this.filter, this.count);
    root.append(this.empty, this.bar, this.grid);
  }

  // Those who need attention come first.
  render(subjects, status, current, few) {
    this.again = () => this.render(subjects, status, current, few);
    this.bar.hidden = few;
    const alertsOf = Map.groupBy(status.alerts, (alert) => alert.subject);
    const urgency = ({ subject }) => RANK[worstSeverity(alertsOf.get(subject) ?? [])] ?? NO_ALERT_RANK;
    const urgent = subjects.filter((subject) => urgency(subject) < RANK.info).length;
    setText(this.count, `${counted(subjects.length, "subject")}, ${urgent} in need of attention`);
    const wanted = subjects.filter(({ subject, group }) => few || `${subject} ${group ?? ""}`.toLowerCase().includes(this.filter.value.toLowerCase()));
    this.empty.hidden = subjects.length > 0;
    const inOrder = wanted.toSorted((a, b) => urgency(a) - urgency(b) || byName(a.subject, b.subject));
    const nodes = inOrder.map((subject) => {
      if (!this.tiles.has(subject.subject)) this.tiles.set(subject.subject, new Tile(subject.subject));
      const tile = this.tiles.get(subject.subject);
      tile.render(subject, status, subject.subject === current, alertsOf.get(subject.subject) ?? []);
      return tile.node;
    });
    const { children } = this.grid;
    if (nodes.length !== children.length || nodes.some((node, i) => node !== children[i])) {
      const focused = this.grid.contains(document.activeElement) && document.activeElement;
      this.grid.replaceChildren(...nodes);
      if (focused) focused.focus({ preventScroll: true });
    }
  }
}
