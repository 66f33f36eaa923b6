"""REM propensity and REM cycles from a live hypnogram (Akhavan et al. 2026).

A cycle is a REM bout and the interval up to the next. `rem_pre_s` is the bout's length, and `nrem_s`, the paper's |N|,
is the NREM time since it ended. Propensity is the probability that the next bout begins within 30 s more of NREM.
"""

from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Literal

import msgspec
from pydantic import Field

from ultradian.online.estimator import Estimator, SessionClock
from ultradian.online.rem.forecast import ForecastModel
from ultradian.online.rem.history import History
from ultradian.online.rem.models import PropensityModel
from ultradian.stream.settings import Duration, Frozen
from ultradian.stream.stage_names import NREM_STAGES, UNSCORED
from ultradian.updates import Propensity, RemCycle, Stage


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


class Cycle(msgspec.Struct):
    """The last REM bout, and what has happened since. Unscored time counts as wake."""

    rem_pre_s: float
    rem_end_s: float
    nrem_s: float = 0.0
    wake_s: float = 0.0
    wake_run_s: float = 0.0  # unbroken wake up to now
    long_wake: bool = False


class PropensityState(msgspec.Struct):
    """The REM bout or the cycle in progress, and what the forecast remembers."""

    source: str = ""  # of the stages: "given" or "model"
    reported_s: float | None = None  # the end of the last epoch that was reported
    rem_s: float = 0.0  # of the bout in progress
    cycle: Cycle | None = None
    history: History = msgspec.field(default_factory=History)


def _plus(total_s: float, more_s: float) -> float:
    """A sum rounded to microseconds, so that epochs such as 2.56 s still add up to a bin's edge."""
    return round(total_s + more_s, 6)


class PropensityEstimator(Estimator[PropensityState]):
    """Reports propensity and the forecast after every epoch, and a cycle when the next REM bout begins."""

    reads = (Stage,)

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

    def update(self, epoch: Stage) -> Iterator[Propensity | RemCycle]:
        if epoch.source != self.state.source:
            # A scorer who takes over may begin in the past. Their epochs count, but none is reported twice.
            self.state = PropensityState(epoch.source, self.state.reported_s)
        updates = list(self._advance(epoch))
        if self.state.reported_s is None or epoch.t > self.state.reported_s:
            self.state.reported_s = epoch.t
            yield from updates

    def _advance(self, epoch: Stage) -> Iterator[Propensity | RemCycle]:
        state = self.state
        state.history = state.history.after(epoch.stage, epoch.duration_s, self._forecast.species)
        if epoch.stage == "REM":
            if state.cycle:
                yield self._finished_cycle(state.cycle, epoch.t)
            state.cycle = None
            state.rem_s = _plus(state.rem_s, epoch.duration_s)
        else:
            if state.rem_s:
                state.cycle = Cycle(rem_pre_s=state.rem_s, rem_end_s=epoch.t - epoch.duration_s)
                state.rem_s = 0.0
            if state.cycle:
                self._extend(state.cycle, epoch)
        yield self._report(epoch)

    def _extend(self, cycle: Cycle, epoch: Stage) -> None:
        if epoch.stage in NREM_STAGES:
            cycle.nrem_s = _plus(cycle.nrem_s, epoch.duration_s)
            cycle.wake_run_s = 0.0
        else:
            cycle.wake_s = _plus(cycle.wake_s, epoch.duration_s)
            cycle.wake_run_s = _plus(cycle.wake_run_s, epoch.duration_s)
            if cycle.wake_run_s >= self._settings.long_wake_s:
                cycle.long_wake = True

    def _model(self, t: float) -> PropensityModel:
        return self._model_at(self._clock.local(t))

    def _propensity(self, cycle: Cycle, model: PropensityModel) -> float | None:
        if cycle.long_wake:
            return None
        return model.mixture(cycle.rem_pre_s).propensity(cycle.nrem_s, self._settings.horizon_s)

    def _report(self, epoch: Stage) -> Propensity:
        cycle = self.state.cycle
        # A cycle keeps the model of the moment when its REM bout ended, even if the lights change.
        model = self._model(cycle.rem_end_s if cycle else epoch.t)
        forecast = self._forecast.predict(self.state.history)
        report = Propensity(t=epoch.t, status="ok", model=model.name)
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
