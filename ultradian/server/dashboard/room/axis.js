// The room's clock: labels at round times of its zone.

import { el } from "../common/dom.js";
import { clock, tickLabel } from "../common/format.js";

const MINUTE_S = 60;
const DAY_S = 86400;
const STEPS_S = [1, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440].map((minutes) => minutes * MINUTE_S);
const FINEST_ZONE_S = 15 * MINUTE_S; // every zone's offset is a multiple of this
const TICK_SPACE_PX = 60;
const LABEL_PX = 42;

function secondOfDay(unix, zone) {
  const [hour, minute] = clock(unix, zone).split(":").map(Number);
  return (hour * 60 + minute) * MINUTE_S;
}

export function ticks(from, to, width, zone) {
  const pixelsPerS = width / (to - from);
  const stepS = STEPS_S.find((step) => step * pixelsPerS >= TICK_SPACE_PX) ?? DAY_S;
  const searchS = Math.min(stepS, FINEST_ZONE_S);
  const labels = [];
  let previous = -Infinity;
  for (let unix = Math.ceil(from / searchS) * searchS; (to - unix) * pixelsPerS >= LABEL_PX; unix += searchS) {
    if (secondOfDay(unix, zone) % stepS || (unix - previous) * pixelsPerS < LABEL_PX) continue;
    const label = el("span", {}, tickLabel(unix, stepS, zone));
    label.style.left = `${(100 * (unix - from)) / (to - from)}%`;
    labels.push(label);
    previous = unix;
  }
  return labels;
}
