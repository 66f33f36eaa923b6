"""A recording's sleep statistics in words, for the morning report and for the terminal."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ultradian.offline.analyses.summary import Summary, names_of
from ultradian.offline.analyses.wording import describe_sleep, duration, percent, stage_word
from ultradian.offline.hypnograms import spans
from ultradian.stream.stage_names import UNSCORED
from ultradian.stream.timing.zones import DEFAULT_START

SIMULATED = "Simulated: these data come from no real subject."
STAGE_HEADINGS = ("Stage", "Minutes", "Of sleep (%)", "Bouts", "Mean bout")

_SCORERS = {"given": "a scorer", "model": "Ultradian's model", "correction": "correction by hand"}


def scored_by(source_s: dict[str, float]) -> str:
    """Who scored a hypnogram, or several, in a sentence."""
    total_s = sum(source_s.values())
    parts = [
        words + (f" ({percent(source_s[source] / total_s)})" if len(source_s) > 1 else "")
        for source, words in _SCORERS.items()
        if source in source_s
    ]
    caution = " A model's stages hold errors that a scorer would not make." if "model" in source_s else ""
    return f"Stages by {' and '.join(parts)}.{caution}" if parts else "No epoch has been scored."


def when(summary: Summary) -> str:
    """The species, group, start and lights, on a line."""
    settings = summary.settings
    start = summary.moment(0)
    parts = [settings.species.capitalize(), summary.group and f"group {summary.group}"]
    if start.date() == DEFAULT_START.date():
        parts.append(f"date not given, taken to start at {start:%H:%M}")
    else:
        parts.append(f"from {start:%A} {start.day} {start:%B %Y, %H:%M}")
    parts.append(f"lights on {settings.lights}" if settings.lights else "")
    parts.append(summary.logbook.session and f"session {summary.logbook.session}")
    parts.append(", ".join(summary.logbook.files))
    return " · ".join(filter(None, parts))


def highlights(summary: Summary) -> str:
    """When sleep was longest, the EEG least complex and the wrist stillest, as far as each is known."""
    sentences = []
    epochs = summary.epochs
    asleep = spans(~epochs.awake)
    if len(asleep):
        first, stop = max(asleep.tolist(), key=lambda span: epochs.total_s(*span))
        began = summary.moment(epochs.ends_s[first] - epochs.durations_s[first])
        longest = duration(epochs.total_s(first, stop) / 60)
        sentences.append(f"The longest unbroken sleep lasts {longest}, from {began:%H:%M}.")
    dimensions = np.array(summary.fractal.get("hfd", []), float)
    if np.isfinite(dimensions).sum() > 2:
        place = int(np.nanargmin(dimensions))
        middle = summary.moment(summary.fractal["t"][place] - summary.fractal["length_s"][place] / 2)
        sentences.append(f"The EEG's Higuchi dimension is lowest around {middle:%H:%M}.")
    if summary.bins and np.isfinite(summary.bins["counts"]).any():
        counts = summary.bins["counts"][np.isfinite(summary.bins["counts"])]
        bin_min = summary.settings.lids.bin_s / 60
        sentences.append(f"No movement is counted in {percent(np.mean(counts == 0))} of the {bin_min:g} min bins.")
    return " ".join(sentences)


def headline(summary: Summary) -> dict[str, str]:
    """The main statistics by their names. A rodent has no bedtime, so its latencies are left out."""
    found = summary.statistics
    is_marked = found["lights_off"] is not None or found["lights_on"] is not None
    is_human = summary.settings.species == "human"
    named = {
        "Between the lights marks" if is_marked else "Time in bed" if is_human else "Time": duration(found["tib_min"]),
        "Total sleep": duration(found["tst_min"]),
        "Sleep efficiency" if is_human else "Share asleep": percent(found["efficiency"]),
    }
    if is_human and found["tst_min"]:
        named |= {
            "Sleep latency": duration(found["sleep_latency_min"]),
            "REM latency": "no REM" if found["rem_latency_min"] is None else duration(found["rem_latency_min"]),
            "Wake after sleep onset": duration(found["waso_min"]),
            "Awakenings": str(found["awakenings"]),
        }
    for phase in found["phases"]:
        if len(found["phases"]) > 1:
            named[f"Asleep in the {phase['phase']}"] = percent(phase["efficiency"])
    return named


def stage_rows(summary: Summary) -> Iterator[list[str]]:
    found = summary.statistics
    for stage, minutes in found["stage_min"].items():
        if stage == UNSCORED and not minutes:
            continue
        is_sleep = stage not in ("W", UNSCORED) and found["tst_min"]
        mean_s = found["mean_bout_s"].get(stage)
        yield [
            stage_word(stage),
            f"{minutes:,.1f}",
            f"{100 * minutes / found['tst_min']:.1f}" if is_sleep else "",
            str(found["bouts"].get(stage, "")),
            duration(mean_s / 60) if mean_s else "",
        ]


def _aligned(rows: Iterable[Sequence[str]]) -> str:
    """The first column to the left, and the others to the right."""
    table = list(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:], strict=True)]) for row in table)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def _shares(heading: str, parts: Sequence[tuple[str, dict[str, Any]]]) -> str:
    """A row for each hour or phase."""
    stages = list(parts[0][1]["share"])
    rows = [[heading, "Minutes", *(f"{stage_word(stage)} (%)" for stage in stages), "Unscored (min)"]]
    for name, found in parts:
        shares = ("" if share is None else f"{100 * share:.1f}" for share in found["share"].values())
        rows.append([name, f"{found['tib_min']:.1f}", *shares, f"{found['stage_min'][UNSCORED]:.1f}"])
    return _aligned(rows)


def _hour_name(hour: dict[str, Any]) -> str:
    clock = hour["time"][:16].replace("T", " ")
    return clock if hour["zt"] is None else f"{clock}  ZT{hour['zt']:<2}  {hour['phase']}"


def _describe_one(summary: Summary, name: str, hourly: bool) -> Iterator[str]:
    found = summary.statistics
    opening = [f"{name}: {when(summary).replace(' · ', ', ')}", describe_sleep(found, summary.settings.species)]
    yield "\n".join([*opening, scored_by(summary.source_s), *[SIMULATED] * summary.logbook.simulated])
    if found["share"]["W"] is None:
        return
    yield _aligned(headline(summary).items())
    yield _aligned([STAGE_HEADINGS, *stage_rows(summary)])
    if len(found["phases"]) > 1:
        yield _shares("Phase", [(phase["phase"], phase) for phase in found["phases"]])
    if hourly:
        yield _shares("Hour", [(_hour_name(hour), hour) for hour in found["hourly"]])


def describe_all(summaries: Sequence[Summary], hourly: bool) -> str:
    """Plain text for a terminal."""
    named = zip(summaries, names_of(summaries), strict=True)
    return "\n\n\n".join("\n\n".join(_describe_one(summary, name, hourly)) for summary, name in named)
