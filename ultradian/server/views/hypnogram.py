"""A session's current hypnogram and its sleep statistics, as the routes give them."""

import bisect
from collections.abc import Sequence
from itertools import islice
from operator import attrgetter
from typing import Any

import msgspec

from ultradian.online.current_hypnogram import Epoch, Review
from ultradian.online.summary.statistics import sleep_statistics
from ultradian.server.views.session import SessionView
from ultradian.updates import Stage

_STAGE = msgspec.json.Decoder(Stage)
_MINUTE_S = 60


def hypnogram(
    view: SessionView, review: Review, start: float, end: float, unsure_below: float | None, limit: int | None
) -> dict[str, Any]:
    """The first `limit` epochs that overlap a stretch. With `unsure_below`, only the model's of lower confidence."""
    first = bisect.bisect_right(review.epochs, start, key=attrgetter("end"))
    stop = bisect.bisect_left(review.epochs, end, key=attrgetter("start"))
    wanted = (epoch for epoch in review.epochs[first:stop] if unsure_below is None or _is_unsure(epoch, unsure_below))
    epochs = list(islice(wanted, limit))
    published = _model_updates(view, epochs)
    return {
        "session": view.session.id,
        "epoch_s": view.settings.stage_epoch_s,
        "lights_off": review.lights_off_s,
        "lights_on": review.lights_on_s,
        "epochs": [_row(epoch, published.get(epoch.seq)) for epoch in epochs],
    }


def summary(view: SessionView, review: Review) -> dict[str, Any]:
    """The usual statistics, with who scored the session and how far the hypnogram reaches."""
    settings = view.settings
    statistics = sleep_statistics(
        ((epoch.start, epoch.duration_s, epoch.stage) for epoch in review.epochs),
        view.session.start,
        settings.timezone,
        species=settings.species,
        lights=settings.lights,
        phase=settings.phase,
        lights_off_s=review.lights_off_s,
        lights_on_s=review.lights_on_s,
    )
    _first_t, last_t = view.extent()
    return {
        "session": view.session.id,
        **statistics,
        "corrected_epochs": sum(epoch.source == "correction" for epoch in review.epochs),
        "source_min": {source: total_s / _MINUTE_S for source, total_s in review.source_s().items()},
        "hypnogram_end": review.epochs[-1].end if review.epochs else None,
        "data_end": last_t,
    }


def _is_unsure(epoch: Epoch, below: float) -> bool:
    return epoch.source == "model" and epoch.confidence is not None and epoch.confidence < below


def _model_updates(view: SessionView, epochs: Sequence[Epoch]) -> dict[int | None, Stage]:
    """The `stage` updates of these epochs, by `seq`. Only they have the probabilities, which are too many to keep."""
    seqs = {epoch.seq for epoch in epochs if epoch.seq and (epoch.confidence is not None or epoch.source == "model")}
    if not seqs:
        return {}
    found = view.updates("stage", min(seqs), max(seqs) + 1)
    return {stored.seq: _STAGE.decode(stored.json) for stored in found if stored.seq in seqs}


def _row(epoch: Epoch, update: Stage | None) -> dict[str, Any]:
    return {
        "start": epoch.start,
        "duration_s": epoch.duration_s,
        "stage": epoch.stage,
        "source": epoch.source,
        "published": epoch.published,
        "confidence": epoch.confidence,
        "probabilities": update.probabilities if update else None,
        "warming_up": update.warming_up if update else False,
    }
