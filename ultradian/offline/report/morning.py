"""The morning report: one recording on one printed page."""

from collections.abc import Iterator
from functools import partial
from html import escape

import numpy as np

from ultradian.offline.analyses.summary import Summary
from ultradian.offline.analyses.wording import counted, describe_sleep, duration, percent
from ultradian.offline.report import markup, text
from ultradian.offline.report.timelines import draw_night

_CONDITIONS = {"ok": "clean", "railed": "clipped", "mains": "mains hum", "off_wrist": "off the wrist"}
_MOST_BOUTS_LISTED = 14
_SHORTFALL_S = 300  # stages that end this long before the EEG are pointed out


def morning_page(summary: Summary, name: str, faults: list[tuple[str, str]]) -> Iterator[str]:
    yield f"<h2>{escape(name)}</h2>{markup.paragraph(text.when(summary), 'when')}"
    if summary.logbook.simulated:
        yield markup.paragraph(text.SIMULATED, "warning")
    yield markup.paragraph(_finding(summary), "finding")
    if summary.stages and not summary.is_scored:
        yield markup.paragraph("Every epoch of the hypnogram is unscored.", "warning")
    elif summary.stages:
        yield markup.paragraph(
            text.scored_by(summary.source_s), "warning" if summary.stage_source == "model" else "note"
        )
    if summary.is_scored or summary.bins:
        yield markup.figure(_caption(summary), partial(draw_night, summary), faults)
    if summary.stages and summary.statistics["share"]["W"] is not None:
        yield _tiles(summary)
    yield '<div class="side-by-side">'
    yield from _tables(summary)
    yield "</div>"
    if summary.logbook.notes:
        notes = (f"<li><b>{_clock(summary, t)}</b> {escape(note)}</li>" for t, note in summary.logbook.notes)
        yield f'<h4>Notes</h4><ol class="notes">{"".join(notes)}</ol>'
    yield from (markup.paragraph(remark, "warning") for remark in _remarks(summary))


def _clock(summary: Summary, t: float) -> str:
    return f"{summary.moment(t):%d %b %H:%M}"


def _bout_spans_s(summary: Summary) -> list[tuple[float, float]]:
    ends_s = summary.bins.get("t", np.empty(0))
    return [(ends_s[first] - summary.settings.lids.bin_s, ends_s[stop - 1]) for first, stop in summary.bouts]


def _finding(summary: Summary) -> str:
    if summary.is_scored or (summary.stages and not summary.bins):
        return describe_sleep(summary.statistics, summary.settings.species)
    if not summary.bins:
        return "There are no stages, so nothing can be said of sleep."
    minutes = [(end_s - start_s) / 60 for start_s, end_s in _bout_spans_s(summary)]
    found = f"{counted(len(minutes), 'sleep bout')}, of {duration(sum(minutes))}" if minutes else "no sleep bout"
    in_all = " in all" if len(minutes) > 1 else ""
    return f"The activity shows {found}{in_all}. That is rest as a wrist sees it, and gives no stages."


def _has_dark(summary: Summary) -> bool:
    return any(phase["phase"] == "dark" for phase in summary.statistics["phases"])


def _caption(summary: Summary) -> str:
    parts = (
        ("The hypnogram.", summary.is_scored),
        ("Black marks along the top are corrections.", summary.logbook.corrected),
        ("Numbers are notes.", summary.logbook.notes),
        ("The dark phase is shaded.", summary.settings.lights and _has_dark(summary)),
        ("Activity, with any sleep bouts in blue.", summary.bins),
        ("Hatched time is missing or off the wrist.", set(summary.quality_s.get("Activity", ())) - {"ok"}),
    )
    return " ".join(sentence for sentence, applies in parts if applies)


def _tiles(summary: Summary) -> str:
    cells = (f"<div><dt>{label}</dt><dd>{value}</dd></div>" for label, value in text.headline(summary).items())
    return f'<dl class="tiles">{"".join(cells)}</dl>'


def _quality_rows(summary: Summary) -> Iterator[list[str]]:
    """Many channels share a line, but for the lead."""
    signals = dict(summary.quality_s)
    others = [name for name in signals if name.startswith("EEG")][1:]
    if len(others) > 3:
        merged: dict[str, float] = {}
        for name in others:
            for condition, length_s in signals.pop(name).items():
                merged[condition] = merged.get(condition, 0) + length_s / len(others)
        signals[f"{len(others)} other EEG channels, on average"] = merged
    for name, seconds in signals.items():
        faults = (
            f"{_CONDITIONS.get(key, key)} {duration(value / 60)}" for key, value in seconds.items() if key != "ok"
        )
        yield [name, percent(seconds.get("ok", 0) / sum(seconds.values())), ", ".join(faults) or "none"]


def _tables(summary: Summary) -> Iterator[str]:
    if summary.stages and summary.statistics["share"]["W"] is not None:
        yield markup.table(text.STAGE_HEADINGS, text.stage_rows(summary), "Stages")
    spans_s = _bout_spans_s(summary)
    if spans_s:
        longest = sorted(sorted(spans_s, key=lambda span: span[0] - span[1])[:_MOST_BOUTS_LISTED])
        rows = ([_clock(summary, a), _clock(summary, b), duration((b - a) / 60)] for a, b in longest)
        title = f"The {len(longest)} longest of {len(spans_s)} sleep bouts" if longest != spans_s else "Sleep bouts"
        yield markup.table(["From", "To", "Length"], rows, f"{title}, by the activity")
    if summary.quality_s:
        yield markup.table(["Signal", "Clean", "Faults"], _quality_rows(summary), "Signal quality", "words")


def _remarks(summary: Summary) -> Iterator[str]:
    if summary.is_scored:
        signals_end_s = np.r_[summary.window_starts_s, summary.bins.get("t", [])].max(initial=-np.inf)
        unstaged_s = signals_end_s - summary.epochs.ends_s[-1] - summary.settings.lids.bin_s * bool(summary.bins)
        if unstaged_s > _SHORTFALL_S:
            yield (
                f"The stages end at {_clock(summary, summary.epochs.ends_s[-1])}, but the signals go on to "
                f"{_clock(summary, signals_end_s)}. The statistics cover only the time that has stages."
                + (" `ultradian analyze --restage` has the model score all of the EEG." if summary.ratios else "")
            )
    yield from summary.logbook.remarks
