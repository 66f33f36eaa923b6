"""REM propensity and REM cycles from a live hypnogram (Akhavan et al. 2026).

A cycle is a REM bout and the interval up to the next. `rem_pre_s` is the bout's length, and `nrem_s`, the paper's |N|,
is the NREM time since it ended. Propensity is the probability that the next bout begins within 30 s more of NREM.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from datetime import datetime
from typing import Literal

import msgspec
from pydantic import Field

from ultradian.online.estimator import Estimator, SessionClock
from ultradian.online.rem.eeg_forecast import eeg_forecast_model
from ultradian.online.rem.eeg_trends import EpochTrends
from ultradian.online.rem.forecast import Forecast, ForecastModel
from ultradian.online.rem.history import History
from ultradian.online.rem.models import PropensityModel
from ultradian.online.rem.recent import RecentStages, Run
from ultradian.stream.codec import Array
from ultradian.stream.settings import Count, Duration, Frozen
from ultradian.stream.stage_names import NREM_STAGES, UNSCORED
from ultradian.updates import Correction, Propensity, RemCycle, Stage

_ROUNDING_S = 1e-3


class PropensitySettings(Frozen):
    """What REM propensity is the probability of, and when it is withheld."""

    horizon_s: Duration = Field(
        default=30.0,
        description="Propensity is the probability that REM begins before this much more NREM, in seconds.",
    )
    long_wake_s: Duration = Field(
        default=120.0,
        description="After this much unbroken wake, in seconds, there is no propensity until the next REM bout.",
    )
    recent_bouts: Count = Field(
        default=2000,
        description="A correction changes later propensity if it lies within this many of the latest bouts, "
        "of any stage.",
    )


class Cycle(msgspec.Struct):
    """The last REM bout, and what has happened since. Unscored time counts as wake."""

    rem_pre_s: float
    rem_end_s: float
    nrem_s: float = 0.0
    wake_s: float = 0.0
    wake_run_s: float = 0.0  # unbroken wake up to now
    long_wake: bool = False


class Progress(msgspec.Struct):
    """At one moment of the hypnogram: the REM bout or the cycle in progress, and what the forecast remembers."""

    rem_s: float = 0.0  # of the bout in progress
    cycle: Cycle | None = None
    history: History = msgspec.field(default_factory=History)


class PropensityState(msgspec.Struct):
    """`now` is what the `recent` stages make of `before`."""

    before: Progress = msgspec.field(default_factory=Progress)
    recent: RecentStages = msgspec.field(default_factory=RecentStages)
    now: Progress = msgspec.field(default_factory=Progress)
    is_stale: bool = False  # `recent` has been changed since `now` was worked out
    trends: list[tuple[float, Array]] = []  # the EEG's, with the end of each epoch whose stage has yet to come


def _plus(total_s: float, more_s: float) -> float:
    """A sum rounded to microseconds, so that epochs such as 2.56 s still add up to a bin's edge."""
    return round(total_s + more_s, 6)


class PropensityEstimator(Estimator[PropensityState]):
    """Reports propensity and the forecast after every epoch, and a cycle when the next REM bout begins.

    It goes by the current hypnogram. A correction changes the updates from the next epoch on, and none that were sent.
    """

    reads = (Stage, Correction, EpochTrends)

    def __init__(
        self,
        settings: PropensitySettings,
        model_at: Callable[[datetime], PropensityModel],
        forecast: ForecastModel,
        clock: SessionClock,
    ) -> None:
        self._settings = settings
        self._model_at = model_at  # a rodent's model depends on the light phase
        self._forecast = forecast
        self._clock = clock
        self.state = PropensityState()

    def update(self, event: Stage | Correction | EpochTrends) -> Iterator[Propensity | RemCycle]:
        state = self.state
        if isinstance(event, EpochTrends):
            if not state.recent.has_passed(event.end_s - _ROUNDING_S):
                state.trends.append((event.end_s, event.values))
        elif isinstance(event, Correction):
            state.recent.correct(event.start, event.end, event.stage)
            state.is_stale = True
        else:
            epoch = Run(_plus(event.t, -event.duration_s), event.t, event.duration_s, event.stage)
            if state.recent.has_passed(event.t - event.duration_s / 2):
                state.recent.insert(epoch)
                state.is_stale = True
            else:
                yield from self._take_next(epoch, self._trends_of(event))
        while len(state.recent.runs) > self._settings.recent_bouts:
            self._advance(state.before, state.recent.runs.pop(0))

    def _trends_of(self, epoch: Stage) -> Array | None:
        """The EEG's trends at an epoch, if the model scored it. Those up to it are forgotten."""
        waiting = self.state.trends
        trends = None
        while waiting and waiting[0][0] < epoch.t + _ROUNDING_S:
            end_s, values = waiting.pop(0)
            if epoch.source == "model" and end_s > epoch.t - _ROUNDING_S:
                trends = values
        return trends

    def _take_next(self, published: Run, trends: Array | None) -> Iterator[Propensity | RemCycle]:
        state = self.state
        if state.is_stale:
            state.now = deepcopy(state.before)
            for run in state.recent.runs:
                self._advance(state.now, run)
            state.is_stale = False
        *hole, epoch = state.recent.append(published)
        for run in hole:
            self._advance(state.now, run)
        if epoch.stage == "REM" and state.now.cycle:
            yield self._finished_cycle(state.now.cycle, epoch.end_s)
        self._advance(state.now, epoch)
        yield self._report(epoch, trends)

    def _advance(self, progress: Progress, run: Run) -> None:
        """A run of epochs has the same effect as its epochs one by one."""
        stage = run.stage
        duration_s = run.duration_s
        progress.history = progress.history.after(stage, duration_s, self._forecast.species)
        if stage == "REM":
            progress.cycle = None
            progress.rem_s = _plus(progress.rem_s, duration_s)
            return
        if progress.rem_s:
            progress.cycle = Cycle(rem_pre_s=progress.rem_s, rem_end_s=run.start_s)
            progress.rem_s = 0.0
        if progress.cycle:
            self._extend(progress.cycle, stage, duration_s)

    def _extend(self, cycle: Cycle, stage: str, duration_s: float) -> None:
        if stage in NREM_STAGES:
            cycle.nrem_s = _plus(cycle.nrem_s, duration_s)
            cycle.wake_run_s = 0.0
        else:
            cycle.wake_s = _plus(cycle.wake_s, duration_s)
            cycle.wake_run_s = _plus(cycle.wake_run_s, duration_s)
            if cycle.wake_run_s >= self._settings.long_wake_s:
                cycle.long_wake = True

    def _model(self, t: float) -> PropensityModel:
        return self._model_at(self._clock.local(t))

    def _propensity(self, cycle: Cycle, model: PropensityModel) -> float | None:
        if cycle.long_wake:
            return None
        return model.mixture(cycle.rem_pre_s).propensity(cycle.nrem_s, self._settings.horizon_s)

    def _predict(self, trends: Array | None) -> Forecast:
        history = self.state.now.history
        if trends is None:
            return self._forecast.predict(history)
        return eeg_forecast_model().predict(history, trends)

    def _report(self, epoch: Run, trends: Array | None) -> Propensity:
        cycle = self.state.now.cycle
        # A cycle keeps the model of the moment when its REM bout ended, even if the lights change.
        model = self._model(cycle.rem_end_s if cycle else epoch.end_s)
        forecast = self._predict(trends)
        report = Propensity(t=epoch.end_s, status="ok", model=model.name)
        report.forecast = forecast.next_rem
        report.forecast_10min = forecast.ten_minutes
        if cycle:
            report.nrem_s = cycle.nrem_s
            report.rem_pre_s = cycle.rem_pre_s
        if epoch.stage == UNSCORED:
            report.status = "unscored"
        elif epoch.stage == "REM":
            report.status = "in_rem"
        elif not cycle:
            report.status = "no_prior_rem"
        elif cycle.long_wake:
            report.status = "long_wake"
        else:
            report.p = self._propensity(cycle, model)
        return report

    def _finished_cycle(self, cycle: Cycle, t: float) -> RemCycle:
        model = self._model(cycle.rem_end_s)
        threshold_s = model.mixture(cycle.rem_pre_s).threshold_s
        return RemCycle(
            t=t,
            rem_pre_s=cycle.rem_pre_s,
            nrem_s=cycle.nrem_s,
            wake_s=cycle.wake_s,
            irem_s=_plus(cycle.nrem_s, cycle.wake_s),
            long_wake=cycle.long_wake,
            type=_cycle_type(cycle.nrem_s, threshold_s),
            p_at_onset=self._propensity(cycle, model),
            model=model.name,
        )


def _cycle_type(nrem_s: float, threshold_s: float | None) -> Literal["sequential", "single"] | None:
    """Sequential if REM returned early, and None if the model has no short mode by which to tell."""
    if nrem_s == 0:
        return "sequential"
    if threshold_s is None:
        return None
    return "sequential" if nrem_s < threshold_s else "single"
