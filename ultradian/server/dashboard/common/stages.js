// Sleep stages: their names, keys and rows in a hypnogram, and how a subject's latest one stands.

import { percent } from "./format.js";

const KEYS = {
  human: { W: "w", N1: "1", N2: "2", N3: "3", REM: "r", unscored: "u" },
  rodent: { W: "w", NREM: "n", REM: "r", unscored: "u" },
};
const WORDS = { W: "Wake", unscored: "Unscored", rest: "At rest" };
const SOURCES = { given: "from the scorer", model: "from the model", correction: "corrected" };
const USUAL_DELAY_S = 60; // of a stage behind its signal, beyond two epochs

export const stageKeys = (species) => KEYS[species === "human" ? "human" : "rodent"];
export const stageWord = (stage) => WORDS[stage] ?? stage;

// An epoch's stage and where that came from.
export function stageInWords({ stage, source, confidence, published, warming_up: warmingUp }) {
  if (!source) return "Not scored";
  const words = `${stageWord(stage)}, ${SOURCES[source]}`;
  if (source === "correction") return published ? `${words} (was ${stageWord(published)})` : words;
  return `${words}${confidence == null ? "" : ` (${percent(confidence)} sure)`}${warmingUp ? ", still warming up" : ""}`;
}

// From the bottom of a hypnogram up.
export const stageRows = (species) => (species === "human" ? ["N3", "N2", "N1", "REM", "W"] : ["NREM", "REM", "W"]);

// Null for an unscored epoch. A scorer may divide NREM where the rows do not, or the reverse.
export function stageRow(stage, rows) {
  if (stage === "unscored") return null;
  return rows.includes(stage) ? rows.indexOf(stage) : Math.max(0, rows.indexOf("N2"));
}

// The subject's latest stage, or null. It is `old` once data have stopped, and also `behind` if they have gone on
// without a stage. It does not wait for the no-data alert, which may be set to wait for hours.
export function presentStage({ latest, signals, stage: current }, fresh, now) {
  const { stage } = latest;
  if (!stage) return null;
  const allowedS = USUAL_DELAY_S + 2 * stage.duration_s;
  const hasStopped = fresh.old || Object.values(signals).every((signal) => now - signal.received > allowedS + signal.duration_s);
  const behindS = Math.max(latest.ratio?.t ?? stage.t, latest.activity?.t ?? stage.t) - stage.t;
  const behind = !hasStopped && behindS > allowedS;
  return { stage: current ?? stage.stage, old: hasStopped || behind, behind, behindS };
}
