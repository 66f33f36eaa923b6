// What each chart on the shared time axis shows, and how it explains a missing value.

import { duration, NO_PROPENSITY, number, percent, stageWord } from "../common/format.js";

const tooLittleSignal = (update) => (update.coverage < 0.5 ? `needs 5 clean min of the last 10, has ${duration(600 * update.coverage)}` : "");
const RAT_LAWS = " The burst laws were shown in rats, not in people.";

export const stageRows = (species) => (species === "human" ? ["N3", "N2", "N1", "REM", "W"] : ["NREM", "REM", "W"]);

function stageRow(stage, rows) {
  const row = rows.indexOf(stage);
  if (row >= 0 || stage === "unscored") return row >= 0 ? row : null;
  return rows.length > 3 ? rows.indexOf("N2") : 0;
}

function fitWords(fit) {
  if (!fit) return "no fit: needs 3 h of sleep";
  if (fit.period_min == null) return "no fit: no period stands out";
  return `period ${fit.period_min} min, r ${number(fit.r)}, shuffle p ${number(fit.p_shuffle)}`;
}

// What the built-in charts show beyond the lines that their measures describe, in the page's order.
// `note` adds words for the update under the cursor. `paint` draws beneath the lines.
function extrasFor(species) {
  const rows = stageRows(species);
  const caveat = species === "human" ? RAT_LAWS : "";
  return {
    hypnogram: {
      height: 34 + 22 * rows.length,
      range: [-0.6, rows.length - 0.4],
      ticks: rows.map(stageWord),
      lines: [{ colour: "line", width: 0, value: (update) => stageRow(update.stage, rows) }],
      note: (u) => `${stageWord(u.stage)}, ${u.source === "given" ? "from the scorer" : "from the model"}${u.confidence == null ? "" : ` (${percent(u.confidence)} sure)`}${u.warming_up ? ", still warming up" : ""}`,
      paint(brush, updates) {
        updates.stage.forEach((update, i) => {
          const from = updates.stage[i - 1]?.t ?? update.t - update.duration_s;
          const row = stageRow(update.stage, rows);
          const before = i ? stageRow(updates.stage[i - 1].stage, rows) : null;
          if (row != null && before != null && row !== before) brush.box(from, from, before, row, "line");
          if (row == null) brush.band(from, update.t, "unscored", 0.25);
          else brush.box(from, update.t, row - 0.33, row + 0.33, update.stage);
        });
      },
    },
    spectrogram: {
      range: [0, 30],
      lines: [{ colour: "line", width: 0, value: () => 0 }],
      paint: (brush, _, page) => page.spectrogram && brush.image(page.spectrogram),
    },
    propensity: {
      format: percent,
      note: (u) => (u.p == null ? NO_PROPENSITY[u.status] : `after ${duration(u.nrem_s)} of NREM`),
      paint: (brush, updates) => updates.rem_cycle.forEach((cycle) => brush.strip(cycle.t, cycle.t, "text")),
    },
    forecast: {
      height: 110,
      format: percent,
      note: (u) => (u.forecast != null ? "" : species === "rat" ? "needs NREM after a first REM bout" : "given only in NREM"),
    },
    ratio: {
      caveat,
      note: (u) => (u.ratio == null ? "bad or missing signal" : u.state ? `${u.state} leads` : ""),
      paint(brush, updates) {
        brush.level(1);
        for (const burst of updates.burst) {
          if (burst.rhythm === "theta") brush.strip(burst.start, burst.t, burst.censored ? "unscored" : "orange");
        }
      },
    },
    "burst-stats": {
      caveat,
      height: 100,
      note: (u) =>
        Math.min(u.n_theta, u.n_delta) < 50
          ? `needs 50 bursts, has ${u.n_theta} theta and ${u.n_delta} delta`
          : `DFA θ ${number(u.dfa_theta)}, δ ${number(u.dfa_delta)}, coupling ${number(u.coupling)}`,
    },
    dfa: {
      note: (u) => tooLittleSignal(u) || `${percent(u.coverage)} clean`,
      paint: (brush) => brush.level(0.5),
    },
    hfd: { note: tooLittleSignal },
    power: {
      height: 110,
      note: (u) => tooLittleSignal(u) || (u.unit ? "µV²/Hz" : "unit unknown"),
    },
    activity: {
      height: 100,
      note: (u) => (u.counts == null ? "missing signal" : ""),
    },
    lids: {
      height: 140,
      range: [-4, 104],
      note: (u, updates) =>
        u.lids == null
          ? u.counts === 0 ? "off the wrist" : "too few counts in this bin"
          : fitWords(updates.lids_fit.findLast((fit) => fit.start < u.t)),
      paint(brush, updates, page) {
        for (const bout of new Map(updates.sleep_bout.map((event) => [event.start, event])).values()) {
          if (bout.event !== "cancel") brush.band(bout.start, bout.end ?? page.session.last_t, "blue", 0.1);
        }
        for (const fit of new Map(updates.lids_fit.map((event) => [event.start, event])).values()) {
          // A bin is drawn at its end, and the phase counts from the first bin.
          const turns = (t) => (t - fit.start - 600) / (60 * fit.period_min) - fit.onset_phase_deg / 360;
          const height = (t) => fit.offset + fit.amplitude * Math.cos(2 * Math.PI * turns(t));
          if (fit.period_min != null) brush.curve(fit.start + 600, fit.end, height, "orange");
        }
      },
    },
  };
}

function drawnLine(line) {
  const path = line.field.split(".");
  return { ...line, value: (update) => path.reduce((part, name) => part?.[name], update) };
}

// `measures` is the answer of /api/measures. A laboratory's own charts come after the built-in ones.
export function panelsFor(species, measures) {
  const extras = new Map(Object.entries(extrasFor(species)));
  const order = [...extras.keys()];
  const rank = (chart) => (extras.has(chart.id) ? order.indexOf(chart.id) : order.length);
  const charts = measures.flatMap((measure) => measure.charts).sort((a, b) => rank(a) - rank(b));
  return charts.map((chart) => {
    const extra = extras.get(chart.id) ?? {};
    const about = chart.about + (extra.caveat ?? "");
    return { ...chart, about, atLeast: chart.at_least, lines: chart.lines.map(drawnLine), ...extra };
  });
}
