// Filters for display. Each is a second-order section run forwards and backwards, so that no wave is shifted in time.

const BUTTERWORTH_Q = Math.SQRT1_2;
const NOTCH_Q = 10;
const HIGHEST_SHARE_OF_RATE = 0.48; // a corner above this is as good as none
const PADDING_S = 4;

// The bilinear transform of the analogue prototype, with the corner kept where it is.
function section(kind, cornerHz, rateHz) {
  const k = Math.tan((Math.PI * cornerHz) / rateHz);
  const q = kind === "notch" ? NOTCH_Q : BUTTERWORTH_Q;
  const a0 = 1 + k / q + k * k;
  const numerators = { lowpass: [k * k, 2 * k * k, k * k], highpass: [1, -2, 1], notch: [1 + k * k, 2 * (k * k - 1), 1 + k * k] };
  return { b: numerators[kind].map((b) => b / a0), a1: (2 * (k * k - 1)) / a0, a2: (1 - k / q + k * k) / a0 };
}

function applyInPlace({ b: [b0, b1, b2], a1, a2 }, values) {
  let z1 = 0;
  let z2 = 0;
  for (let n = 0; n < values.length; n++) {
    const x = values[n];
    const y = b0 * x + z1;
    z1 = b1 * x - a1 * y + z2;
    z2 = b2 * x - a2 * y;
    values[n] = y;
  }
}

// The run is mirrored at both ends, so that the filters have settled when they reach it.
function filteredRun(run, sections, rateHz) {
  const mean = run.reduce((sum, value) => sum + value, 0) / run.length;
  const padding = Math.min(run.length - 1, Math.round(PADDING_S * rateHz));
  const before = run.slice(1, padding + 1).reverse();
  const after = run.slice(run.length - 1 - padding, run.length - 1).reverse();
  const values = Float64Array.from(before.concat(run, after), (value) => value - mean);
  for (const one of sections) {
    applyInPlace(one, values);
    applyInPlace(one, values.reverse());
    values.reverse();
  }
  return values.subarray(padding, padding + run.length);
}

// `corners` may have `highpass`, `lowpass` and `notch`, in Hz. With none, only the mean is taken away.
// A missing sample is null, and comes back as NaN. Each run between such is filtered by itself.
export function filtered(values, rateHz, corners) {
  const usable = Object.entries(corners).filter(([, hz]) => hz && hz < HIGHEST_SHARE_OF_RATE * rateHz);
  const sections = usable.map(([kind, hz]) => section(kind, hz, rateHz));
  const result = new Float64Array(values.length).fill(NaN);
  let first = 0;
  for (let stop = 0; stop <= values.length; stop++) {
    if (values[stop] != null) continue;
    if (stop > first) result.set(filteredRun(values.slice(first, stop), sections, rateHz), first);
    first = stop + 1;
  }
  return result;
}
