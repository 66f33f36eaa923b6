"""Running statistics of a session's bursts: duration laws, long-range correlation and coupling."""

from collections.abc import Iterator

import msgspec
import numpy as np
from pydantic import Field

from ultradian.online.bursts.correlations import rank_correlation, sequence_dfa
from ultradian.online.bursts.laws import fit_power_law, fit_weibull
from ultradian.online.estimator import Estimator
from ultradian.stream.codec import Array
from ultradian.stream.settings import Count, Duration, Frozen
from ultradian.updates import Burst, BurstStats, Ratio

_ROUNDING_S = 1e-6


class BurstStatsSettings(Frozen):
    """The running statistics of theta and delta bursts."""

    every_s: Duration = Field(default=600.0, description="How often the statistics are reported, in seconds.")
    min_bursts: Count = Field(
        default=50, description="How many uncensored bursts, or pairs of them, a statistic needs before it is given."
    )
    recent_bursts: Count = Field(
        default=4096,
        description="How many of each rhythm's latest bursts enter the DFA and the coupling. The fits use them all.",
    )
    dfa_smallest_box: Count = Field(
        default=6, description="The smallest box of the DFA of burst durations, in bursts. Less than 3 counts as 3."
    )


class Lengths(msgspec.Struct):
    """The lengths of one rhythm's uncensored bursts, in windows: a tally of all, and the latest in order."""

    tally: dict[int, int] = {}
    recent: list[int] = []

    def table(self) -> tuple[Array, Array]:
        """The distinct lengths, rising, and how often each occurred."""
        lengths = sorted(self.tally)
        counts = [self.tally[length] for length in lengths]
        return np.array(lengths, float), np.array(counts, float)


class BurstStatsState(msgspec.Struct):
    """The session's bursts so far. A pair is a theta burst and the delta burst after it, neither of them censored."""

    windows: int = 0
    theta: Lengths = msgspec.field(default_factory=Lengths)
    delta: Lengths = msgspec.field(default_factory=Lengths)
    last_theta: int = 0  # length of the burst just before, if that was an uncensored theta burst
    paired_theta: list[int] = []
    paired_delta: list[int] = []


class BurstStatistics(Estimator[BurstStatsState]):
    """Gathers bursts, and reports on them at fixed times. It reads each `Ratio` only to keep time."""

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
        is_due = self._is_due_after_next_window()
        self.state.windows += 1
        if is_due:
            yield self._report(event.t)

    def only_stores(self, event: Burst | Ratio) -> bool:
        return isinstance(event, Burst) or not self._is_due_after_next_window()

    def _is_due_after_next_window(self) -> bool:
        window_end_s = (self.state.windows + 1) * self._window_s + _ROUNDING_S
        window_start_s = window_end_s - self._window_s
        every_s = self._settings.every_s
        return window_end_s // every_s > window_start_s // every_s

    def _add(self, burst: Burst) -> None:
        state = self.state
        if burst.censored:
            state.last_theta = 0
            return
        length = round(burst.duration_s / self._window_s)
        if burst.rhythm == "theta":
            lengths = state.theta
            state.last_theta = length
        else:
            lengths = state.delta
            if state.last_theta:
                state.paired_theta.append(state.last_theta)
                state.paired_delta.append(length)
            state.last_theta = 0
        lengths.tally[length] = lengths.tally.get(length, 0) + 1
        lengths.recent.append(length)
        for recent in (lengths.recent, state.paired_theta, state.paired_delta):
            del recent[: -self._settings.recent_bursts]

    def _report(self, t: float) -> BurstStats:
        state = self.state
        min_bursts = self._settings.min_bursts
        report = BurstStats(t=t, n_theta=sum(state.theta.tally.values()), n_delta=sum(state.delta.tally.values()))
        if report.n_theta >= min_bursts:
            self._describe_theta(report)
        if report.n_delta >= min_bursts:
            self._describe_delta(report)
        if len(state.paired_theta) >= min_bursts:
            report.coupling = rank_correlation(state.paired_theta, state.paired_delta)
        return report

    def _describe_theta(self, report: BurstStats) -> None:
        theta = self.state.theta
        report.dfa_theta = sequence_dfa(theta.recent, self._settings.dfa_smallest_box)
        exponent = fit_power_law(*theta.table())
        if exponent is not None:
            report.alpha = exponent.value
            report.alpha_ci = exponent.interval

    def _describe_delta(self, report: BurstStats) -> None:
        delta = self.state.delta
        report.dfa_delta = sequence_dfa(delta.recent, self._settings.dfa_smallest_box)
        weibull = fit_weibull(*delta.table())
        if weibull is not None:
            low, high = weibull.scale.interval
            report.weibull_shape = weibull.shape.value
            report.weibull_shape_ci = weibull.shape.interval
            report.weibull_scale_s = weibull.scale.value * self._window_s
            report.weibull_scale_s_ci = (low * self._window_s, high * self._window_s)
