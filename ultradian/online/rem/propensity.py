"""REM propensity and REM cycles from a live hypnogram (Akhavan et al. 2026)."""

from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Literal

import msgspec

from ultradian.online.estimator import Estimator, SessionClock
from ultradian.online.rem.forecast import ForecastModel, History
from ultradian.online.rem.models import PropensityModel
from ultradian.stream.settings import Duration, Frozen
from ultradian.stream.stage_names import NREM_STAGES, UNSCORED
from ultradian.updates import Propensity, RemCycle, Stage


class PropensitySettings(Frozen):
    horizon_s: Duration = 30.0
    long_wake_s: Duration = 120.0


class Cycle(msgspec.Struct):
    """The last REM bout, and what has happened since. Unscored time counts as wake."""

    rem_pre_s: float
    rem_end_s: float
    nrem_s: float = 0.0
    wake_s: float = 0.0
    wake_run_s: float = 0.0
    long_wake: bool = False


class PropensityState(msgspec.Struct):
    source: str = ""
    reported_s: float | None = None
    rem_s: float = 0.0  # of the bout in progress
    cycle: Cycle | None = None
    history: History = msgspec.field(default_factory=History)


def _plus(total_s: float, more_s: float) -> float:
    return round(total_s + more_s, 6)  # epochs such as 2.56 s must still add up to a bin's edge


class PropensityEstimator(Estimator[PropensityState]):
    reads = (Stage,)

    def __init__(
        self,
        settings: PropensitySettings,
        model_at: Callable[[datetime], PropensityModel],
        forecast: ForecastModel,
        clock: SessionClock,
    ) -> None:
        self._settings = settings
        self._model_at = model_at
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
                yield self._closed(state.cycle, epoch.t)
            state.cycle = None
            state.rem_s = _plus(state.rem_s, epoch.duration_s)
        else:
            if state.rem_s:
                state.cycle = Cycle(state.rem_s, epoch.t - epoch.duration_s)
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
            cycle.long_wake |= cycle.wake_run_s >= self._settings.long_wake_s

    def _model(self, t: float) -> PropensityModel:
        return self._model_at(self._clock.local(t))

    def _p(self, cycle: Cycle, model: PropensityModel) -> float | None:
        if cycle.long_wake:
            return None
        return model.mixture(cycle.rem_pre_s).propensity(cycle.nrem_s, self._settings.horizon_s)

    def _report(self, epoch: Stage) -> Propensity:
        cycle = self.state.cycle
        model = self._model(cycle.rem_end_s if cycle else epoch.t)
        report = Propensity(t=epoch.t, status="ok", model=model.name)
        report.forecast, report.forecast_10min = self._forecast.predict(self.state.history)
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
            report.p = self._p(cycle, model)
        return report

    def _closed(self, cycle: Cycle, t: float) -> RemCycle:
        model = self._model(cycle.rem_end_s)
        threshold_s = model.mixture(cycle.rem_pre_s).threshold_s
        kind: Literal["sequential", "single"] | None = None
        if cycle.nrem_s == 0 or threshold_s is not None:
            kind = "sequential" if threshold_s is None or cycle.nrem_s < threshold_s else "single"
        return RemCycle(
            t=t,
            rem_pre_s=cycle.rem_pre_s,
            nrem_s=cycle.nrem_s,
            wake_s=cycle.wake_s,
            irem_s=_plus(cycle.nrem_s, cycle.wake_s),
            long_wake=cycle.long_wake,
            type=kind,
            p_at_onset=self._p(cycle, model),
            model=model.name,
        )
