// Finding epochs in a session's current hypnogram.

import { request, subjectPath } from "../common/api.js";

const NEIGHBOURS = 6; // on either side: more than the widest view shows
const SEARCHED_AT_ONCE = 2000; // epochs
const ROUNDING_S = 1e-3;

export const middleOf = (epoch) => (epoch.start + epoch.end) / 2;

export class Epochs {
  constructor(page) {
    this.page = page;
  }

  get lengthS() {
    return this.page.context.epoch_s;
  }

  async between(start, end, unsure) {
    const { name, session } = this.page;
    const { epochs } = await request(subjectPath(name, "hypnogram"), { session: session.id, start, end, unsure });
    return epochs.map((row) => ({ ...row, end: row.start + row.duration_s }));
  }

  // The epoch that holds `t`, and those near it. One that nobody has scored may have no row, and then keeps in step
  // with its neighbours, or else with the epoch edge `edge`.
  async around(t, edge) {
    const reachS = NEIGHBOURS * this.lengthS;
    const near = await this.between(t - reachS, t + reachS);
    const found = near.find((row) => row.start <= t && t < row.end);
    if (found) return { epoch: found, near };
    const origin = near.findLast((row) => row.end <= t)?.end ?? near[0]?.start ?? edge;
    const start = origin + Math.floor((t - origin) / this.lengthS) * this.lengthS;
    return { epoch: { start, end: start + this.lengthS }, near };
  }

  // The nearest epoch after `t`, or before it if `direction` is -1, of which the model was less sure than `limit`.
  async unsure(t, direction, limit) {
    const { first_t: first, last_t: last } = this.page.session;
    const strideS = direction * SEARCHED_AT_ONCE * this.lengthS;
    const isBeyond = (row) => direction * (middleOf(row) - t) > ROUNDING_S;
    for (let from = t; direction > 0 ? from <= last : from >= first; from += strideS) {
      const rows = await this.between(Math.min(from, from + strideS), Math.max(from, from + strideS), limit);
      const found = rows.filter(isBeyond).at(direction > 0 ? 0 : -1);
      if (found) return found;
    }
    return null;
  }
}
