"""The list of live estimators. A new measure needs one line here."""

from collections.abc import Iterable
from typing import Any

from ultradian.online.bursts.finder import BurstFinder
from ultradian.online.bursts.ratio import RatioEstimator
from ultradian.online.bursts.statistics import BurstStatistics
from ultradian.online.eeg.windows import WindowCutter
from ultradian.online.estimator import Estimator, SessionClock
from ultradian.online.fractal.estimator import FractalEstimator
from ultradian.online.lids.activity import AccelCounts, GivenCounts
from ultradian.online.lids.bins import LidsEstimator
from ultradian.online.lids.fit import BoutFitter
from ultradian.online.lids.sleep_bouts import BoutFinder
from ultradian.online.rem.forecast import forecast_model
from ultradian.online.rem.propensity import PropensityEstimator
from ultradian.online.settings import Settings
from ultradian.online.staging.epochs import EpochCutter
from ultradian.online.staging.hypnogram import Hypnogram
from ultradian.online.staging.loading import build_stager
from ultradian.stream.packets import EPOCH_S

# An estimator cannot go on without the one that it needs. Those with several sources, such as `lids`, need none.
_NEEDS = {
    "ratio": "windows",
    "bursts": "ratio",
    "burst_stats": "bursts",
    "fractal": "windows",
    "sleep_bouts": "lids",
    "lids_fit": "sleep_bouts",
    "epochs": "windows",
    "stager": "epochs",
    "propensity": "hypnogram",
}


def with_dependants(names: Iterable[str]) -> set[str]:
    """These estimators, and all that need one of them."""
    found = set(names)
    for name, needed in _NEEDS.items():
        if needed in found:
            found.add(name)
    return found


def _staging(s: Settings) -> dict[str, Estimator[Any]]:
    return {
        "epochs": EpochCutter(EPOCH_S[s.species], s.windows.length_s, s.quality.flat_s),
        "stager": build_stager(s.species, s.stager),
    }


def build_estimators(s: Settings, clock: SessionClock) -> dict[str, Estimator[Any]]:
    """Each comes after those whose output it reads."""
    window_s = s.windows.length_s
    bin_s = s.lids.bin_s
    return {
        "windows": WindowCutter(s.windows, s.quality, s.keep_artefacts),
        "ratio": RatioEstimator(s.ratio),
        "bursts": BurstFinder(window_s),
        "burst_stats": BurstStatistics(s.burst_stats, window_s),
        "fractal": FractalEstimator(s.fractal, window_s, s.eeg.reference == "average"),
        "given_counts": GivenCounts(s.count_scale),
        "accel_counts": AccelCounts(s.activity, s.count_scale),
        "lids": LidsEstimator(s.lids, clock),
        "sleep_bouts": BoutFinder(s.sleep_bouts, bin_s, clock),
        "lids_fit": BoutFitter(s.lids_fit, bin_s),
        **(_staging(s) if s.stages != "given" else {}),
        "hypnogram": Hypnogram(s.stages),
        "propensity": PropensityEstimator(s.propensity, s.model_at, forecast_model(s.species, s.forecast), clock),
    }
