// The chart of the current hypnogram: the published stages, with people's corrections on top.

import { stageInWords, stageRow, stageRows, stageWord } from "../common/stages.js";

const BAR_HALF_HEIGHT = 0.33; // in rows

// Pieces in order of time, each from `start` to `t`. Where the updates are thinned, one stands for those before it too.
function currentPieces({ updates, context }) {
  const corrections = context.corrections.map(([start, end, stage]) => ({ start, t: end, stage, source: "correction" }));
  const pieces = [...corrections];
  let next = 0; // the first correction that may reach the update
  updates.stage.forEach((update, i) => {
    let start = updates.stage[i - 1]?.t ?? update.t - update.duration_s;
    while (corrections[next]?.t <= start) next += 1;
    for (let n = next; corrections[n]?.start < update.t; n++) {
      if (corrections[n].start > start) pieces.push({ ...update, start, t: corrections[n].start });
      start = corrections[n].t;
    }
    if (start < update.t) pieces.push({ ...update, start });
  });
  return pieces.sort((a, b) => a.t - b.t);
}

export function hypnogramPanel(species) {
  const rows = stageRows(species);
  let pieces = [];
  return {
    about: "Click a moment to see its epoch, and drag to zoom. Corrections are underlined in green.",
    height: 56 + 20 * rows.length,
    range: [-0.8, rows.length + 0.2], // with room for corrections below, and for the labels of notes above
    ticks: rows.map(stageWord),
    hasLabels: true,
    rows: (page) => (pieces = currentPieces(page)),
    lines: [{ colour: "line", width: 0, value: (piece) => stageRow(piece.stage, rows) }],
    note: stageInWords,
    timeOf: (piece) => piece.start,
    paint(brush) {
      pieces.forEach((piece, i) => {
        const row = stageRow(piece.stage, rows);
        const before = i ? stageRow(pieces[i - 1].stage, rows) : null;
        if (row != null && before != null && row !== before) brush.box(piece.start, piece.start, before, row, "line");
      });
      for (const { start, t, stage, source } of pieces) {
        const row = stageRow(stage, rows);
        if (row == null) brush.band(start, t, "unscored", 0.25);
        else brush.box(start, t, row - BAR_HALF_HEIGHT, row + BAR_HALF_HEIGHT, stage);
        if (source === "correction") brush.underline(start, t);
      }
    },
  };
}
