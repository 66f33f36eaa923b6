"""Time asleep, latencies and wake, and each stage's share, bouts and transitions by hour and by light phase."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby, permutations
from typing import Any

from ultradian.online.summary.bouts import Bout, Epoch, between, find_bouts
from ultradian.online.summary.periods import Period, find_periods
from ultradian.stream.stage_names import STAGES, UNSCORED
from ultradian.stream.timing.zones import find_zone, local_time

PHASES = ("light", "dark")

_MINUTE_S = 60
_DEPTHS = {"N1", "N2", "N3"}


def sleep_statistics(
    epochs: Iterable[Epoch],
    start: float,
    timezone: str,
    *,
    species: str = "human",
    lights: str | None = None,
    phase: str | None = None,
    lights_off_s: float | None = None,
    lights_on_s: float | None = None,
) -> dict[str, Any]:
    """The statistics of a hypnogram, ready for JSON. docs/reports.md defines each field.

    Parameters
    ----------
    epochs
        `(start_s, duration_s, stage)`, in seconds from `start`. Time between epochs is unscored.
    start
        The session's start, in Unix time.
    timezone, species, lights, phase
        The subject's settings of those names.
    lights_off_s, lights_on_s
        The marks, if any. Only the time between them counts. Lights on before lights off is not used.

    Examples
    --------
    >>> stages = ["W", "N2", "N2", "W", "REM", "W"]
    >>> found = sleep_statistics([(30 * i, 30, stage) for i, stage in enumerate(stages)], 0, "UTC")
    >>> found["tst_min"], found["rem_latency_min"], found["waso_min"], found["efficiency"]
    (1.5, 1.5, 0.5, 0.5)
    """
    if lights_off_s is not None and lights_on_s is not None and lights_on_s <= lights_off_s:
        lights_on_s = None
    bouts = find_bouts(epochs)
    if bouts:
        first_s = bouts[0].start_s if lights_off_s is None else lights_off_s
        last_s = bouts[-1].end_s if lights_on_s is None else lights_on_s
        bouts = between(bouts, first_s, last_s)
    start_s = bouts[0].start_s if bouts else 0.0
    end_s = bouts[-1].end_s if bouts else 0.0
    zone = find_zone(timezone)
    tally = _Tally(bouts, species)
    periods = list(find_periods(start_s, end_s, start, zone, lights, phase))
    hours = (list(own) for _, own in groupby(periods, lambda period: period.hour_began.timestamp()))
    by_phase = {name: [period for period in periods if period.phase == name] for name in PHASES}
    return {
        "start": start_s,
        "end": end_s,
        "start_time": local_time(start + start_s, zone).isoformat(),
        "end_time": local_time(start + end_s, zone).isoformat(),
        "lights_off": lights_off_s,
        "lights_on": lights_on_s,
        **_latencies_and_wake(bouts),
        **tally.within([(start_s, end_s)]),
        "hourly": [_name_of_hour(hour) | tally.within(_spans(hour)) for hour in hours],
        "phases": [{"phase": name} | tally.within(_spans(own)) for name, own in by_phase.items() if own],
    }


def _latencies_and_wake(bouts: Sequence[Bout]) -> dict[str, float | None]:
    asleep = [place for place, bout in enumerate(bouts) if bout.is_sleep]
    if not asleep:
        return {"sleep_latency_min": None, "rem_latency_min": None, "waso_min": 0.0, "awakenings": 0}
    onset_s = bouts[asleep[0]].start_s
    first_rem = next((bout for bout in bouts if bout.stage == "REM"), None)
    wakes_s = [bout.duration_s for bout in bouts[asleep[0] : asleep[-1]] if bout.stage == "W"]
    return {
        "sleep_latency_min": (onset_s - bouts[0].start_s) / _MINUTE_S,
        "rem_latency_min": (first_rem.start_s - onset_s) / _MINUTE_S if first_rem else None,
        "waso_min": sum(wakes_s) / _MINUTE_S,
        "awakenings": len(wakes_s),
    }


def _spans(periods: Sequence[Period]) -> list[tuple[float, float]]:
    return [(period.start_s, period.end_s) for period in periods]


def _name_of_hour(periods: Sequence[Period]) -> dict[str, Any]:
    first = periods[0]
    return {
        "start": first.start_s,
        "end": periods[-1].end_s,
        "time": first.hour_began.isoformat(),
        "day": first.day,
        "zt": first.zt,
        "phase": first.phase if first.phase == periods[-1].phase else "both",
    }


def _scored_stages(bouts: Sequence[Bout], species: str) -> list[str]:
    """Those that could have been scored, so that one which never occurs reads 0."""
    seen = {bout.stage for bout in bouts}
    divides_nrem = bool(seen & _DEPTHS) or (species == "human" and "NREM" not in seen)
    possible = {"W", "REM"} | (_DEPTHS if divides_nrem else {"NREM"}) | seen
    return [stage for stage in STAGES if stage in possible and stage != UNSCORED]


class _Tally:
    """Counts time, bouts and transitions within stretches. A bout counts, whole, in the stretch where it begins."""

    def __init__(self, bouts: Sequence[Bout], species: str) -> None:
        self._bouts = bouts
        self._ends_s = [bout.end_s for bout in bouts]
        self._stages = _scored_stages(bouts, species)

    def within(self, spans: Iterable[tuple[float, float]]) -> dict[str, Any]:
        seconds: dict[str, float] = defaultdict(float)
        lengths_s: dict[str, list[float]] = defaultdict(list)
        changes: Counter[tuple[str, str]] = Counter()
        for start_s, end_s in spans:
            for place in range(bisect_right(self._ends_s, start_s), len(self._bouts)):
                bout = self._bouts[place]
                if bout.start_s >= end_s:
                    break
                seconds[bout.stage] += min(bout.end_s, end_s) - max(bout.start_s, start_s)
                if bout.start_s >= start_s:
                    lengths_s[bout.stage].append(bout.duration_s)
                    if place:
                        changes[self._bouts[place - 1].stage, bout.stage] += 1
        stages = self._stages
        sleep_s = sum(seconds[stage] for stage in stages if stage != "W")
        scored_s = sleep_s + seconds["W"]
        total_s = scored_s + seconds[UNSCORED]
        return {
            "tib_min": total_s / _MINUTE_S,
            "tst_min": sleep_s / _MINUTE_S,
            "efficiency": _ratio(sleep_s, total_s),
            "stage_min": {stage: seconds[stage] / _MINUTE_S for stage in (*stages, UNSCORED)},
            "share": {stage: _ratio(seconds[stage], scored_s) for stage in stages},
            "bouts": {stage: len(lengths_s[stage]) for stage in stages},
            "mean_bout_s": {stage: _ratio(sum(lengths_s[stage]), len(lengths_s[stage])) for stage in stages},
            "transitions": {f"{old}_to_{new}": changes[old, new] for old, new in permutations(stages, 2)},
        }


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None
