"""Power in the band of sleep spindles, for each window of the lead channel."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from ultradian import measures
from ultradian.measures import Chart, Estimator, Line, Measure, MeasureSettings, NoState, Windows
from ultradian.updates import Update


class SigmaSettings(MeasureSettings):
    """The table `[defaults.sigma]` of the configuration."""

    band_hz: tuple[float, float] = Field((11.0, 16.0), description="From the lower edge up to, not with, the upper.")


class Sigma(Update, kw_only=True, tag="sigma"):
    """`power` is in µV², and None in a window that is not clean."""

    power: float | None


class SigmaEstimator(Estimator[NoState]):
    """Each window stands alone, so there is no state to keep."""

    reads = (Windows,)

    def __init__(self, settings: SigmaSettings) -> None:
        self._settings = settings
        self.state = NoState()

    def update(self, windows: Windows) -> Iterator[Sigma]:
        for end_s, samples in windows.of_lead():
            power = None if samples is None else self._power(samples, windows.layout.rate_hz)
            yield Sigma(t=end_s, power=power)

    def _power(self, samples: np.ndarray, rate_hz: float) -> float:
        """The band's share of the variance, from a periodogram with a Hann taper."""
        low_hz, high_hz = self._settings.band_hz
        taper = np.hanning(len(samples) + 1)[:-1]
        spectrum = np.fft.rfft((samples - samples.mean()) * taper)
        hz = np.fft.rfftfreq(len(samples), 1 / rate_hz)
        in_band = spectrum[(hz >= low_hz) & (hz < high_hz)]
        return float(2 * np.sum(np.abs(in_band) ** 2) / (len(samples) * np.sum(taper**2)))


def reference(settings: SigmaSettings, session: measures.BatchSession) -> Iterator[dict[str, float | None]]:
    """The same by other means, for `ultradian validate`."""
    from scipy.signal import periodogram  # slow to import, and the monitor does not need it

    low_hz, high_hz = settings.band_hz
    for end_s, samples in session.lead_windows():
        power = None
        if samples is not None:
            hz, density = periodogram(samples, session.recorded.eeg.rate_hz, window="hann")
            power = density[(hz >= low_hz) & (hz < high_hz)].sum() * hz[1]
        yield {"t": end_s, "power": power}


SIGMA = Measure(
    name="sigma",
    settings=SigmaSettings,
    estimator=lambda settings, _session: SigmaEstimator(settings),
    updates=(Sigma,),
    reference=reference,
    needs="windows",
    charts=(Chart("Sigma power", (Line("power", "µV²"),), "Power in the band of sleep spindles.", log=True),),
)
