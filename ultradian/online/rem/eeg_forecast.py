"""The REM forecast for a person's automatic stages: boosted trees over the hypnogram so far and the EEG's trends.

The forecast for a scorer's stages rests on their brief interruptions of REM, which a stager smooths over. This one was
fitted to a stager's output, to foretell the scorer's REM.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from ultradian.online.model_files import shipped
from ultradian.online.rem.eeg_trends import TRENDS
from ultradian.online.rem.forecast import Forecast
from ultradian.online.rem.history import GATES, MEMORIES, TIMES, History
from ultradian.online.staging.trees import Trees
from ultradian.stream.codec import Array
from ultradian.stream.stage_names import NREM_STAGES

SHIPPED_NAME = "human-eeg-forecast"
OF_HYPNOGRAM = (*TIMES, *MEMORIES, *GATES)
FEATURES = (*OF_HYPNOGRAM, *TRENDS)
DIGITS = 6  # a trend is exactly 0 at first, where rounding error would otherwise pick the side of a split
COMES_TRUE = 1  # the trees' second class


class EegForecastModel:
    """The content of a model file, ready to predict."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        if tuple(content["features"]) != FEATURES:
            raise ValueError("the forecast was fitted to other features")
        self._next_rem = Trees(content["next_rem"])
        self._ten_minutes = Trees(content["ten_minutes"])

    def predict(self, history: History, trends: Array) -> Forecast:
        """The forecast after the last epoch of `history`. Only an NREM epoch has one."""
        if history.stage not in NREM_STAGES:
            return Forecast()
        of_hypnogram = history.features("human")
        features = np.concatenate(([of_hypnogram[name] for name in OF_HYPNOGRAM], trends))
        rows = features.round(DIGITS)[None]
        next_rem = self._next_rem.predict(rows).item(COMES_TRUE)
        ten_minutes = self._ten_minutes.predict(rows).item(COMES_TRUE)
        return Forecast(next_rem, max(next_rem, ten_minutes))


@cache
def eeg_forecast_model() -> EegForecastModel:
    """The shipped one."""
    return EegForecastModel(shipped(SHIPPED_NAME))
