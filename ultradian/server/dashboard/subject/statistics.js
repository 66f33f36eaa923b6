// The usual statistics of a session, at the top of its page.

import { request, subjectPath } from "../common/api.js";
import { el, fillWhenChanged } from "../common/dom.js";
import { clock, counted, duration, minutes, number, percent } from "../common/format.js";
import { stageWord } from "../common/stages.js";

const LEAST_PAUSE_MS = 5000;
const PAUSE_PER_WAIT = 20; // a summary that is slow to make is asked for that much more rarely
const USUAL_UNSTAGED_S = 600; // at the end of the data, while a scorer catches up
const LONGEST_UNDATED_S = 12 * 3600;

const figure = (id, label, value) => el("div", { "data-figure": id }, el("dt", {}, label), el("dd", {}, value));

function humanFigures(summary) {
  return [
    figure("tst", "Asleep", minutes(summary.tst_min)),
    figure("efficiency", "Efficiency", percent(summary.efficiency)),
    figure("latency", "Sleep latency", minutes(summary.sleep_latency_min)),
    figure("rem-latency", "REM latency", minutes(summary.rem_latency_min)),
    figure("waso", "Wake after onset", minutes(summary.waso_min)),
    figure("awakenings", "Awakenings", number(summary.awakenings)),
  ];
}

function rodentFigures(summary) {
  const asleep = ({ share }) => (share.W == null ? null : 1 - share.W);
  const phases = summary.phases.length > 1 ? summary.phases : [];
  const meanBout = (stage) => (summary.mean_bout_s[stage] == null ? "–" : `${Math.round(summary.mean_bout_s[stage])} s`);
  return [
    figure("tst", "Asleep", minutes(summary.tst_min)),
    ...phases.map((phase) => figure(phase.phase, `Asleep in the ${phase.phase}`, percent(asleep(phase)))),
    ...(phases.length ? [] : [figure("asleep", "Share asleep", percent(asleep(summary)))]),
    figure("nrem-bout", "Mean NREM bout", meanBout("NREM")),
    figure("rem-bout", "Mean REM bout", meanBout("REM")),
    figure("rem-bouts", "REM bouts", number(summary.bouts.REM)),
  ];
}

function stageTimes(summary) {
  const times = Object.entries(summary.stage_min).filter(([stage, time]) => time > 0 || stage !== "unscored");
  const coloured = (stage, ...children) => {
    const node = el("span", { "data-stage": stage }, ...children);
    node.style.setProperty("--stage", `var(--${stage})`);
    return node;
  };
  const parts = times.map(([stage, time]) => {
    const part = coloured(stage);
    part.style.flexGrow = time / summary.tib_min;
    return part;
  });
  const share = (stage) => summary.share[stage] != null && el("span", { class: "muted share" }, ` ${percent(summary.share[stage])}`);
  const words = times.map(([stage, time]) => coloured(stage, `${stageWord(stage)} ${minutes(time)}`, share(stage)));
  return [el("div", { class: "stage-bar", "aria-hidden": "true" }, ...parts), el("div", { class: "stage-times" }, ...words)];
}

function scoredBy({ source_min: sources, corrected_epochs: corrected }) {
  const scorers = [sources.given > 0 && "a scorer", sources.model > 0 && "the model"].filter(Boolean);
  if (!scorers.length) return corrected ? "Scored by hand" : "Not scored";
  return `Scored by ${scorers.join(" and ")}${corrected ? `, ${counted(corrected, "epoch")} corrected` : ""}`;
}

export class Statistics {
  constructor(page) {
    this.page = page;
    this.nextAt = 0;
    this.loads = 0;
    this.node = el("section", { class: "card", id: "statistics", "aria-label": "Sleep statistics", hidden: true });
  }

  // It changes when there is more to count.
  get reach() {
    const { stage, ratio } = this.page.latest;
    return `${stage?.seq} ${ratio?.seq}`;
  }

  refresh() {
    if (this.reach !== this.loadedReach && Date.now() >= this.nextAt && !document.hidden) this.load();
    this.draw();
  }

  async load() {
    const { page, reach } = this;
    const turn = ++this.loads;
    const began = Date.now();
    this.nextAt = Infinity;
    const summary = await request(subjectPath(page.name, "summary"), { session: page.session.id }).catch(() => null);
    if (turn !== this.loads) return;
    this.nextAt = Date.now() + Math.max(LEAST_PAUSE_MS, PAUSE_PER_WAIT * (Date.now() - began));
    this.loadedReach = summary ? reach : null;
    this.node.classList.toggle("outdated", !summary);
    this.summary = summary ?? this.summary;
    this.draw();
  }

  draw() {
    const { page, summary } = this;
    const hasSummary = summary?.tib_min > 0;
    const bout = page.updates.sleep_bout.at(-1);
    this.node.hidden = !hasSummary && (!bout || bout.event === "cancel");
    if (hasSummary) fillWhenChanged(this.node, summary, () => this.ofStages(summary));
    else if (!this.node.hidden) this.drawBout(bout);
  }

  ofStages(summary) {
    const { session, zone, context } = this.page;
    const at = (t) => clock(session.start + t, zone, summary.end - summary.start > LONGEST_UNDATED_S ? "dayAndMinute" : "minute");
    const from = `${summary.lights_off == null ? "" : "lights off at "}${at(summary.start)}`;
    const to = `${summary.lights_on == null ? "" : "lights on at "}${at(summary.end)}`;
    const figures = context.settings.species === "human" ? humanFigures(summary) : rodentFigures(summary);
    const [bar, times] = stageTimes(summary);
    times.append(el("span", { class: "muted counted" }, `${minutes(summary.tib_min)}, from ${from} to ${to}. ${scoredBy(summary)}`));
    const unstagedS = summary.data_end - summary.hypnogram_end;
    const stopsEarly = summary.lights_on == null && unstagedS > USUAL_UNSTAGED_S;
    const caution = el("p", { class: "warn", hidden: !stopsEarly }, `▲ The last ${duration(unstagedS)} of data have no stages, and are not counted.`);
    return [el("dl", {}, ...figures), bar, times, caution];
  }

  // A wrist has no stages, so its last rest bout stands in.
  drawBout(bout) {
    const { session, zone, updates } = this.page;
    const fit = updates.lids_fit.findLast((each) => each.start === bout.start);
    const figures = [
      ["rest", bout.end == null ? "At rest for" : "Last rest bout", minutes(((bout.end ?? session.last_t) - bout.start) / 60)],
      ["rest-start", "From", clock(session.start + bout.start, zone)],
      ["rest-end", "To", bout.end == null ? "–" : clock(session.start + bout.end, zone)],
      ["period", "LIDS period", fit?.period_min == null ? "–" : `${fit.period_min} min`],
      ["shuffle", "Its p, by shuffling", number(fit?.p_shuffle)],
    ];
    const basis = `From movement alone, with no sleep stages.${bout.provisional ? " Provisional: there is no 24 h trend to judge it by." : ""}`;
    fillWhenChanged(this.node, [figures, basis], () => [el("dl", {}, ...figures.map((parts) => figure(...parts))), el("p", { class: "about" }, basis)]);
  }
}
