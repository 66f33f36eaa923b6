// What each chart on the shared time axis shows, and how it explains a missing value.

import { duration, NO_PROPENSITY, number, percent } from "../common/format.js";
import { hypnogramPanel } from "./hypnogram.js";

const RAT_LAWS = " The burst laws were shown in rats, not in people.";

// The page's order. The first charts stand above the epoch viewer, and the minor ones are folded away.
const FIRST = ["hypnogram", "spectrogram"];
const WRIST = ["activity", "lids"];
const MAIN = ["power", "propensity", ...WRIST];
const MINOR = ["forecast", "ratio", "burst-stats", "dfa", "hfd"];

function tooLittleSignal({ coverage }, { window_s: windowS, min_coverage: least }) {
  return coverage < least ? `needs ${duration(least * windowS)} clean of the last ${duration(windowS)}, has ${duration(coverage * windowS)}` : "";
}

function fitWords(fit, { min_bout_s: leastS }) {
  if (!fit) return `no fit: needs ${duration(leastS)} of sleep`;
  if (fit.period_min == null) return "no fit: no period stands out";
  return `period ${fit.period_min} min, r ${number(fit.r)}, shuffle p ${number(fit.p_shuffle)}`;
}

// What the built-in charts show beyond the lines that their measures describe.
// `note` adds words for the update under the cursor. `paint` draws beneath the lines.
function extrasFor(settings) {
  const { species, fractal } = settings;
  const caveat = species === "human" ? RAT_LAWS : "";
  const leastBursts = settings.burst_stats.min_bursts;
  const binS = settings.lids.bin_s;
  return {
    hypnogram: hypnogramPanel(species),
    spectrogram: {
      height: 110,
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
        Math.min(u.n_theta, u.n_delta) < leastBursts
          ? `needs ${leastBursts} bursts, has ${u.n_theta} theta and ${u.n_delta} delta`
          : `DFA θ ${number(u.dfa_theta)}, δ ${number(u.dfa_delta)}, coupling ${number(u.coupling)}`,
    },
    dfa: {
      note: (u) => tooLittleSignal(u, fractal) || `${percent(u.coverage)} clean`,
      paint: (brush) => brush.level(0.5),
    },
    hfd: { note: (u) => tooLittleSignal(u, fractal) },
    power: {
      height: 130,
      note: (u) => tooLittleSignal(u, fractal) || (u.unit ? "µV²/Hz" : "unit unknown"),
    },
    activity: {
      height: 100,
      note: (u) => (u.counts == null ? "missing signal" : ""),
    },
    lids: {
      height: 140,
      range: [-4, 104],
      format: (lids) => number(lids == null ? null : Number(lids.toFixed(1))),
      note: (u, { updates }) =>
        u.lids == null
          ? u.counts === 0 ? "off the wrist" : "too few counts in this bin"
          : fitWords(updates.lids_fit.findLast((fit) => fit.start < u.t), settings.lids_fit),
      paint(brush, updates, page) {
        for (const bout of new Map(updates.sleep_bout.map((event) => [event.start, event])).values()) {
          if (bout.event !== "cancel") brush.band(bout.start, bout.end ?? page.session.last_t, "blue", 0.1);
        }
        for (const fit of new Map(updates.lids_fit.map((event) => [event.start, event])).values()) {
          // A bin is drawn at its end, and the phase counts from the first bin.
          const turns = (t) => (t - fit.start - binS) / (60 * fit.period_min) - fit.onset_phase_deg / 360;
          const height = (t) => fit.offset + fit.amplitude * Math.cos(2 * Math.PI * turns(t));
          if (fit.period_min != null) brush.curve(fit.start + binS, fit.end, height, "orange");
        }
      },
    },
  };
}

function drawnLine(line) {
  const path = line.field.split(".");
  return { ...line, value: (update) => path.reduce((part, name) => part?.[name], update) };
}

// The fractal charts' own words name the default window and step.
const inSettingsOf = (text, fractal) => text.replace(/10 min|30 s/g, (usual) => duration(usual === "30 s" ? fractal.step_s : fractal.window_s));

function placeOf(id, hasEeg) {
  if (FIRST.includes(id) || (WRIST.includes(id) && !hasEeg)) return "first";
  return MINOR.includes(id) ? "minor" : "main";
}

// `measures` is the answer of /api/measures, and `settings` are the session's.
// A laboratory's own charts come after the main ones.
export function panelsFor(measures, settings, hasEeg) {
  const extras = new Map(Object.entries(extrasFor(settings)));
  const order = [...FIRST, ...MAIN, ...MINOR];
  const rank = (chart) => (order.includes(chart.id) ? order.indexOf(chart.id) : order.length);
  const charts = measures.flatMap((measure) => measure.charts).sort((a, b) => rank(a) - rank(b));
  return charts.map((chart) => {
    const extra = extras.get(chart.id) ?? {};
    const reworded = (text) => (chart.kind === "fractal" ? inSettingsOf(text, settings.fractal) : text);
    const about = reworded(chart.about) + (extra.caveat ?? "");
    const lines = chart.lines.map((line) => drawnLine({ ...line, label: reworded(line.label) }));
    return { ...chart, about, place: placeOf(chart.id, hasEeg), atLeast: chart.at_least, lines, ...extra };
  });
}
