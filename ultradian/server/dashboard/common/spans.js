// The buttons that choose a stretch of time.

import { button, el } from "./dom.js";

export const SPANS_S = { "1 min": 60, "10 min": 600, "1 h": 3600, "6 h": 21600, "12 h": 43200, "1 day": 86400, "3 days": 259200, "1 week": 604800 };

export class SpanButtons {
  // `view` has a `span`, the time `to` at its right edge, an `end` that is null while it follows the latest data,
  // and `look(span, end)`.
  constructor(view, labels) {
    this.view = view;
    this.buttons = new Map(labels.map((label) => [SPANS_S[label], button(label, () => view.look(SPANS_S[label], view.end))]));
    const pan = (share) => () => view.look(view.span, view.to + share * view.span);
    this.latest = button("Latest", () => view.look(view.span, null));
    const earlier = button("←", pan(-0.5), { "aria-label": "Earlier" });
    const later = button("→", pan(0.5), { "aria-label": "Later" });
    this.node = el("div", { class: "row spans", role: "toolbar", "aria-label": "Time shown" }, earlier, later, this.latest, ...this.buttons.values());
  }

  show() {
    for (const [span, node] of this.buttons) node.setAttribute("aria-pressed", span === this.view.span);
    this.latest.setAttribute("aria-pressed", this.view.end == null);
  }
}
