// The spectrogram as an image: one column for each spectrum, coloured from dark (weak) to bright (strong).

const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];

export function spectrogramImage({ t, levels }) {
  if (!t.length) return null;
  const sorted = Int16Array.from(levels.flat()).sort();
  const [low, high] = [0.03, 0.99].map((share) => sorted[Math.floor(share * (sorted.length - 1))]);
  const rows = levels[0].length;
  const pixels = new ImageData(t.length, rows);
  levels.forEach((column, x) =>
    column.forEach((level, bin) => {
      const place = Math.min(0.999, Math.max(0, (level - low) / (high - low || 1))) * (VIRIDIS.length - 1);
      const [from, to] = VIRIDIS.slice(Math.floor(place));
      pixels.data.set([...from.map((part, i) => part + (to[i] - part) * (place % 1)), 255], 4 * ((rows - 1 - bin) * t.length + x));
    }),
  );
  const canvas = Object.assign(document.createElement("canvas"), { width: t.length, height: rows });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  const steps = t.slice(1).map((end, i) => end - t[i]).sort((a, b) => a - b);
  return { canvas, t, topHz: rows / 2 + 0.25, widest: 1.9 * (steps[steps.length >> 1] ?? 30) };
}
