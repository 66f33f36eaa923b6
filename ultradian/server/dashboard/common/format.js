// Numbers, times and reasons in words.

export function duration(seconds) {
  const s = Math.max(0, Math.round(seconds));
  if (s < 90) return `${s} s`;
  if (s < 5400) return `${Math.round(s / 60)} min`;
  return s < 172800 ? `${(s / 3600).toFixed(1)} h` : `${(s / 86400).toFixed(1)} days`;
}

// To the half minute below an hour, as sleep statistics are given.
export function minutes(value) {
  if (value == null) return "–";
  const whole = Math.round(value);
  return whole < 60 ? `${Number(value.toFixed(1))} min` : `${Math.floor(whole / 60)} h ${whole % 60} min`;
}

export function number(value) {
  if (value == null) return "–";
  return Math.abs(value) >= 1000 ? Math.round(value).toLocaleString("en") : String(Number(value.toPrecision(3)));
}

export const percent = (share) => (share == null ? "–" : `${(100 * share).toFixed(share > 0 && share < 0.1 ? 1 : 0)}%`);

const FIELDS = {
  minute: { hour: "2-digit", minute: "2-digit" },
  second: { hour: "2-digit", minute: "2-digit", second: "2-digit" },
  day: { day: "numeric", month: "short" },
  dayAndMinute: { day: "numeric", month: "short", hour: "2-digit", minute: "2-digit" },
  full: { day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit" },
};
const formats = new Map();

export function clock(unix, timeZone, detail = "minute") {
  const key = `${timeZone} ${detail}`;
  if (!formats.has(key)) formats.set(key, new Intl.DateTimeFormat("en-GB", { timeZone, ...FIELDS[detail] }));
  return formats.get(key).format(unix * 1000);
}

// The label of a tick on a time axis whose ticks are `stepS` apart.
export function tickLabel(unix, stepS, zone) {
  const text = clock(unix, zone, stepS < 60 ? "second" : "minute");
  return stepS >= 86400 || text === "00:00" ? clock(unix, zone, "day") : text;
}

export const byName = new Intl.Collator("en", { numeric: true }).compare;
export const counted = (count, thing) => `${count} ${thing}${count === 1 ? "" : "s"}`;

export const NO_PROPENSITY = {
  unscored: "this epoch is unscored",
  in_rem: "in REM now",
  no_prior_rem: "no REM bout yet",
  long_wake: "long wake since the last REM bout",
};

const CONDITIONS = { railed: "on the rail", mains: "mains hum", off_wrist: "off the wrist", narrow_band: "too little bandwidth", wrong_species: "perhaps another species" };
export const conditionWord = (condition) => CONDITIONS[condition] ?? condition.replaceAll("_", " ");

// How fresh a subject's data are. An epoch is not late until its own length has passed.
export function freshness(subject, now) {
  const signals = Object.entries(subject.signals);
  if (!subject.session) return { old: true, waiting: true, text: "Nothing received yet" };
  if (!signals.length) return { old: true, ended: subject.session.ended, text: subject.session.ended ? "Session ended" : "No data" };
  const age = now - Math.max(...signals.map(([, signal]) => signal.received));
  if (subject.session?.ended) return { old: true, ended: true, text: `Session ended ${duration(age)} ago` };
  const silent = signals.filter(([, signal]) => now - signal.received > subject.no_data_after_s + signal.duration_s);
  if (silent.length === signals.length) return { old: true, text: `No data for ${duration(age)}` };
  const text = silent.map(([name, signal]) => `no ${name} for ${duration(now - signal.received)}`).join(", ");
  return { old: false, partly: Boolean(text), text: text ? `Live, but ${text}` : `Data ${duration(age)} old` };
}
