"""The measures that come with Ultradian. Each stands after those whose results it reads."""

from typing import Any

from ultradian.online.bursts.finder import BurstFinder
from ultradian.online.bursts.ratio import RatioEstimator, RatioSettings
from ultradian.online.bursts.statistics import BurstStatistics, BurstStatsSettings
from ultradian.online.eeg.species import SpeciesCheck
from ultradian.online.eeg.windows import WindowCutter, WindowSettings
from ultradian.online.estimator import Estimator
from ultradian.online.fractal.estimator import FractalEstimator
from ultradian.online.fractal.settings import FractalSettings
from ultradian.online.lids.activity import AccelCounts, CountSettings, GivenCounts
from ultradian.online.lids.bins import LidsEstimator, LidsSettings
from ultradian.online.lids.fit import BoutFitter, FitSettings
from ultradian.online.lids.sleep_bouts import BoutFinder, BoutSettings
from ultradian.online.measure import Chart, Line, Measure, SessionContext
from ultradian.online.rem.eeg_trends import EegTrends
from ultradian.online.rem.forecast import forecast_model
from ultradian.online.rem.propensity import PropensityEstimator, PropensitySettings
from ultradian.online.settings import Settings
from ultradian.online.staging.epochs import EpochCutter, WindowEpochs
from ultradian.online.staging.hypnogram import Hypnogram
from ultradian.online.staging.loading import build_stager
from ultradian.stream.packets import EPOCH_S
from ultradian.updates import (
    Activity,
    Burst,
    BurstStats,
    Fractal,
    Lids,
    LidsFit,
    Propensity,
    Quality,
    Ratio,
    RemCycle,
    SleepBout,
    Stage,
)

type Context = SessionContext[Settings]

_REFERENCES = "ultradian.offline.reference.built_in"  # named and not imported, since the live side never needs them
_WRIST_SIGNALS = ("accel", "counts")
_WHOLE_SESSION = None


def _band_lines(field: str) -> tuple[Line, ...]:
    return (
        Line(f"{field}.theta", "theta", "orange"),
        Line(f"{field}.alpha", "alpha", "green", dash=(7, 3)),
        Line(f"{field}.beta", "beta", "purple", dash=(2, 3)),
    )


def _window_cutter(own: WindowSettings, session: Context) -> WindowCutter:
    return WindowCutter(own, session.settings.quality, session.settings.keep_artefacts)


def _fractal_estimator(own: FractalSettings, session: Context) -> FractalEstimator:
    settings = session.settings
    return FractalEstimator(own, settings.windows.length_s, settings.eeg.reference == "average")


def _epoch_cutter(_own: None, session: Context) -> EpochCutter | WindowEpochs | None:
    settings = session.settings
    if settings.stages == "given":
        return None
    epoch_s = EPOCH_S[settings.species]
    if epoch_s == settings.windows.length_s:
        return WindowEpochs(settings.quality.flat_s)
    return EpochCutter(epoch_s, settings.windows.length_s, settings.quality.flat_s)


def _stager(_own: None, session: Context) -> Estimator[Any] | None:
    settings = session.settings
    return None if settings.stages == "given" else build_stager(settings.species, settings.stager)


def _eeg_trends(_own: None, session: Context) -> EegTrends | None:
    """A laboratory's own forecast is used whoever scores, and it does not look at the EEG."""
    settings = session.settings
    is_needed = settings.species == "human" and settings.stages != "given" and not settings.forecast
    return EegTrends() if is_needed else None


def _propensity_estimator(own: PropensitySettings, session: Context) -> PropensityEstimator:
    settings = session.settings
    forecast = forecast_model(settings.species, settings.forecast)
    return PropensityEstimator(own, settings.model_at, forecast, session.clock)


WINDOWS = Measure(
    name="windows",
    settings=WindowSettings,
    estimator=_window_cutter,
    updates=(Quality,),
    reference=f"{_REFERENCES}:windows",
    memory_s=_WHOLE_SESSION,  # an artefact is judged against the last clean windows, however long ago
)

SPECIES_CHECK = Measure(
    name="species_check",
    estimator=lambda _own, session: SpeciesCheck(session.settings.species),
    updates=(Quality,),
    reference="ultradian.offline.reference.species:species_check",
    needs="windows",
    memory_s=_WHOLE_SESSION,
)

RATIO = Measure(
    name="ratio",
    settings=RatioSettings,
    estimator=lambda own, _session: RatioEstimator(own),
    updates=(Ratio,),
    reference=f"{_REFERENCES}:ratio",
    needs="windows",
    charts=(
        Chart(
            "Theta/delta ratio",
            (Line("ratio", "ratio", width=1),),
            "Power at 4–8 Hz over 0.5–4 Hz. The strip marks theta bursts, where it stays above 1.",
            log=True,
            at_least=(0.1, 3),
        ),
    ),
)

BURSTS = Measure(
    name="bursts",
    estimator=lambda _own, session: BurstFinder(session.settings.windows.length_s),
    updates=(Burst,),
    reference=f"{_REFERENCES}:bursts",
    needs="ratio",
)

BURST_STATS = Measure(
    name="burst_stats",
    settings=BurstStatsSettings,
    estimator=lambda own, session: BurstStatistics(own, session.settings.windows.length_s),
    updates=(BurstStats,),
    reference=f"{_REFERENCES}:burst_stats",
    needs="bursts",
    memory_s=_WHOLE_SESSION,
    charts=(
        Chart(
            "Burst laws",
            (
                Line("alpha", "theta exponent", "orange", dots=True),
                Line("weibull_shape", "delta shape", dots=True, dash=(7, 3)),
            ),
            "Theta durations as a power law, delta durations as a Weibull law, over the session.",
            id="burst-stats",
            at_least=(0, 3),
        ),
    ),
)

FRACTAL = Measure(
    name="fractal",
    settings=FractalSettings,
    estimator=_fractal_estimator,
    updates=(Fractal,),
    reference=f"{_REFERENCES}:fractal",
    needs="windows",
    memory_s=600,
    charts=(
        Chart(
            "Spectrogram",
            about="The lead's power at each frequency in Hz, for each 30 s. "
            "Brighter is stronger, and blank is bad signal.",
            id="spectrogram",
        ),
        Chart(
            "Envelope DFA",
            _band_lines("dfa"),
            "Long-range correlation of each band's amplitude over 10 min. 0.5 is none.",
            id="dfa",
            at_least=(0.5, 1),
        ),
        Chart(
            "Higuchi dimension",
            (Line("hfd_30s", "30 s", "unscored", width=1), Line("hfd", "10 min", width=2)),
            "How jagged the EEG is, from 1 (smooth) to 2 (noise). It falls in deep sleep.",
            id="hfd",
        ),
        Chart(
            "Band power",
            (Line("power.delta", "delta", width=2), *_band_lines("power")),
            "Mean power density over 10 min.",
            id="power",
            log=True,
        ),
    ),
)

GIVEN_COUNTS = Measure(
    name="given_counts",
    estimator=lambda _own, session: GivenCounts(session.settings.count_scale),
    updates=(Activity,),
    reference=f"{_REFERENCES}:given_counts",
    charts=(
        Chart(
            "Activity",
            (Line("counts", "counts", "green", width=1, stepped=True, fill=True),),
            "Wrist movement, in counts for each epoch.",
            id="activity",
            at_least=(0, 10),
            signals=_WRIST_SIGNALS,
        ),
    ),
)

ACCEL_COUNTS = Measure(
    name="accel_counts",
    settings=CountSettings,
    estimator=lambda own, session: AccelCounts(own, session.settings.count_scale),
    updates=(Activity,),
    reference=f"{_REFERENCES}:accel_counts",
)

LIDS = Measure(
    name="lids",
    settings=LidsSettings,
    estimator=lambda own, session: LidsEstimator(own, session.clock),
    updates=(Lids, Quality),
    reference=f"{_REFERENCES}:lids",
    memory_s=1200,  # its own bin and the one before
    charts=(
        Chart(
            "LIDS",
            (Line("lids", "LIDS", width=2, dots=True),),
            "Stillness, from 0 to 100. Sleep bouts are shaded, and the dashed curve is their cosine fit.",
            signals=_WRIST_SIGNALS,
        ),
    ),
)

SLEEP_BOUTS = Measure(
    name="sleep_bouts",
    settings=BoutSettings,
    estimator=lambda own, session: BoutFinder(own, session.settings.lids.bin_s, session.clock),
    updates=(SleepBout,),
    reference=f"{_REFERENCES}:sleep_bouts",
    needs="lids",
    memory_s=_WHOLE_SESSION,
)

LIDS_FIT = Measure(
    name="lids_fit",
    settings=FitSettings,
    estimator=lambda own, session: BoutFitter(own, session.settings.lids.bin_s),
    updates=(LidsFit,),
    reference=f"{_REFERENCES}:lids_fit",
    needs="sleep_bouts",
    memory_s=_WHOLE_SESSION,
)

# These two give no updates of their own. What they find reaches clients through the hypnogram.
EPOCHS = Measure(name="epochs", estimator=_epoch_cutter, needs="windows")
STAGER = Measure(name="stager", estimator=_stager, needs="epochs", memory_s=_WHOLE_SESSION)

# It stands before the hypnogram, so that the forecast has an epoch's trends by the time that its stage comes.
EEG_TRENDS = Measure(name="eeg_trends", estimator=_eeg_trends, needs="stager", memory_s=_WHOLE_SESSION)

HYPNOGRAM = Measure(
    name="hypnogram",
    estimator=lambda _own, session: Hypnogram(session.settings.stages, session.settings.scorer_timeout),
    updates=(Stage,),
    reference=f"{_REFERENCES}:hypnogram",
    memory_s=_WHOLE_SESSION,
    charts=(Chart("Hypnogram", about="The sleep stage of each epoch.", signals=("stage",)),),
)

PROPENSITY = Measure(
    name="propensity",
    settings=PropensitySettings,
    estimator=_propensity_estimator,
    updates=(Propensity, RemCycle),
    reference=f"{_REFERENCES}:propensity",
    needs="hypnogram",
    memory_s=_WHOLE_SESSION,
    charts=(
        Chart(
            "REM propensity",
            (Line("p", "published model", "purple", fill=True),),
            "The chance that REM begins before 30 s more of NREM. Ticks mark REM onsets.",
            at_least=(0, 0.05),
            signals=("stage",),
        ),
        Chart(
            "REM forecast",
            (Line("forecast_10min", "within 10 min", "purple", fill=True), Line("forecast", "next 30 s", "text", 1)),
            "The chance of REM in every NREM epoch, from the stages so far. With automatic stages, from the EEG too.",
            id="forecast",
            at_least=(0, 0.2),
            signals=("stage",),
        ),
    ),
)

BUILT_IN_MEASURES = (
    WINDOWS,
    SPECIES_CHECK,
    RATIO,
    BURSTS,
    BURST_STATS,
    FRACTAL,
    GIVEN_COUNTS,
    ACCEL_COUNTS,
    LIDS,
    SLEEP_BOUTS,
    LIDS_FIT,
    EPOCHS,
    STAGER,
    EEG_TRENDS,
    HYPNOGRAM,
    PROPENSITY,
)
