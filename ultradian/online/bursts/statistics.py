"""Running statistics of a session's bursts: duration laws, long-range correlation and coupling."""

from collections.abc import Iterator
from functools import lru_cache

import msgspec
import numpy as np

from ultradian.online.bursts.laws import fit_power_law, fit_weibull
from ultradian.online.dsp.compiled import kernel
from ultradian.online.dsp.slopes import log_slopes
from ultradian.online.estimator import Estimator, known
from ultradian.stream.codec import Array
from ultradian.stream.settings import Count, Duration, Frozen
from ultradian.updates import Burst, BurstStats, Ratio


class BurstStatsSettings(Frozen):
    every_s: Duration = 600.0
    min_bursts: Count = 50
    recent_bursts: Count = 4096
    dfa_smallest_box: Count = 6


class Lengths(msgspec.Struct):
    """One rhythm's uncensored bursts, in windows: a tally of all, and the latest in order."""

    tally: dict[int, int] = {}
    recent: list[int] = []

    def table(self) -> tuple[Array, Array]:
        lengths, counts = np.array(sorted(self.tally.items()), float).T.copy()
        return lengths, counts


class BurstStatsState(msgspec.Struct):
    windows: int = 0
    theta: Lengths = msgspec.field(default_factory=Lengths)
    delta: Lengths = msgspec.field(default_factory=Lengths)
    last_theta: int = 0  # length of the burst just before, if that was an uncensored theta burst
    paired_theta: list[int] = []
    paired_delta: list[int] = []


class BurstStatistics(Estimator[BurstStatsState]):
    reads = (Burst, Ratio)
    can_wait = True

    def __init__(self, settings: BurstStatsSettings, window_s: float) -> None:
        self._settings = settings
        self._window_s = window_s
        self.state = BurstStatsState()

    def update(self, event: Burst | Ratio) -> Iterator[BurstStats]:
        if isinstance(event, Burst):
            self._add(event)
            return
        self.state.windows += 1
        elapsed_s = self.state.windows * self._window_s + 1e-6
        every_s = self._settings.every_s
        if elapsed_s // every_s > (elapsed_s - self._window_s) // every_s:
            yield self._report(event.t)

    def _add(self, burst: Burst) -> None:
        state = self.state
        length = round(burst.duration_s / self._window_s)
        if burst.censored:
            state.last_theta = 0
            return
        lengths = state.theta if burst.rhythm == "theta" else state.delta
        lengths.tally[length] = lengths.tally.get(length, 0) + 1
        lengths.recent.append(length)
        if burst.rhythm == "delta" and state.last_theta:
            state.paired_theta.append(state.last_theta)
            state.paired_delta.append(length)
        state.last_theta = length if burst.rhythm == "theta" else 0
        for recent in (lengths.recent, state.paired_theta, state.paired_delta):
            del recent[: -self._settings.recent_bursts]

    def _report(self, t: float) -> BurstStats:
        state = self.state
        least = self._settings.min_bursts
        window_s = self._window_s
        n_theta = sum(state.theta.tally.values())
        n_delta = sum(state.delta.tally.values())
        report = BurstStats(t=t, n_theta=n_theta, n_delta=n_delta)
        if n_theta >= least:
            report.dfa_theta = sequence_dfa(state.theta.recent, self._settings.dfa_smallest_box)
            if power_law := fit_power_law(*state.theta.table()):
                report.alpha, report.alpha_ci = power_law
        if n_delta >= least:
            report.dfa_delta = sequence_dfa(state.delta.recent, self._settings.dfa_smallest_box)
            if weibull := fit_weibull(*state.delta.table()):
                (report.weibull_shape, report.weibull_shape_ci), (scale, (low, high)) = weibull
                report.weibull_scale_s = scale * window_s
                report.weibull_scale_s_ci = (low * window_s, high * window_s)
        pairs = (state.paired_theta, state.paired_delta)
        if len(pairs[0]) >= least and all(min(side) < max(side) for side in pairs):
            a, b = map(_ranks, pairs)
            report.coupling = known(a @ b / np.sqrt((a @ a) * (b @ b)))
        return report


def _ranks(lengths: list[int]) -> Array:
    """Less their mean. Ties share the mean of their ranks."""
    whole = np.array(lengths)
    counts = np.bincount(whole)
    return (counts.cumsum() - (counts + len(whole)) / 2)[whole]


@kernel
def _fluctuations(profile: Array, sizes: Array, out: Array) -> None:
    """For each size, the mean squared residual of a line through each whole box."""
    for number in range(len(sizes)):
        size = sizes[number]
        total = 0.0
        for box in range(len(profile) // size):
            x = profile[box * size :]
            y = 0.0
            jy = 0.0
            yy = 0.0
            for j in range(size):
                rise = x[j] - x[0]
                y = y + rise
                jy = jy + (j - (size - 1) / 2) * rise
                yy = yy + rise * rise
            total += (yy - y * y / size - jy * jy / (size * (size * size - 1) / 12)) / size
        out[0, number] = total / (len(profile) // size)


@lru_cache(maxsize=4096)
def _box_sizes(smallest: int, largest: int) -> Array:
    return np.unique(np.rint(np.geomspace(smallest, largest, 12)).astype(np.int64))


def sequence_dfa(sequence: list[int], smallest_box: int) -> float | None:
    """DFA exponent over up to 12 log-spaced box sizes, the largest a quarter of the sequence."""
    smallest_box = max(smallest_box, 3)
    if len(sequence) // 4 < 2 * smallest_box:
        return None
    values = np.array(sequence, float)
    sizes = _box_sizes(smallest_box, len(sequence) // 4)
    _fluctuations((values - values.sum() / len(values)).cumsum(), sizes, squares := np.empty((1, len(sizes))))
    if squares.min() < 1e-9:
        return None
    return known(log_slopes(sizes.astype(float), squares, np.full(1, 2.0))[0] / 2)
