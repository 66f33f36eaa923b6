"""What is done for each recording apart, perhaps in another process. Each gives one summary for each session."""

import json
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ultradian.cli.recordings.members import StoredMember
from ultradian.cli.recordings.stored import place_range, review_of, view_of
from ultradian.cli.recordings.trials import rehearse, stored_trials
from ultradian.errors import InputError, listed
from ultradian.offline.analyses.summary import (
    Summary,
    add_review,
    add_spectra,
    contained,
    empty_summary,
    summarise,
    summarise_stages,
)
from ultradian.offline.analyses.trials.tables import trial_table
from ultradian.offline.cohort.jobs import for_each
from ultradian.offline.cohort.members import Member
from ultradian.offline.cohort.parallel import Workers
from ultradian.offline.cropping import crop_review
from ultradian.offline.recorded import LAYOUT_CHANGES
from ultradian.offline.spectra import blocks_of_packets
from ultradian.offline.time_range import WHOLE, Span
from ultradian.offline.trials import Trial
from ultradian.server.journal.stored_session import StoredRecording

log = logging.getLogger(__name__)

NO_STAGES = "there are no stages to summarise. They come from a hypnogram, or from EEG of an epoch or more."


def whole(member: Member, restage: bool = False) -> list[Summary]:
    """All that a report needs."""
    sessions, settings = member.sessions()
    summaries = []
    for recorded in sessions:
        summary = summarise(member.subject, member.group, member.condition, recorded, settings, restage)
        summary.covariates = member.covariates
        if recorded.later_layouts:
            change_s = min(signals[0].origin_s for signals in recorded.later_layouts.values())
            summary.logbook.remarks.append(
                f"At {summary.moment(change_s):%d %b %H:%M} {LAYOUT_CHANGES}. That signal is analysed only until then."
            )
        if isinstance(member, StoredMember):
            _add_session(summary, member.open())
        else:
            paths = (member.inputs.eeg, member.inputs.hypnogram, member.inputs.activity)
            summary.logbook.files = list(dict.fromkeys(path.name for path in paths if path))
        summaries.append(summary)
    if summaries:
        _add_trials(member, summaries, [recorded.span for recorded in sessions])
    return summaries


def _add_trials(member: Member, summaries: Sequence[Summary], spans: Sequence[Span]) -> None:
    """Each summary gets those that begin within its span."""
    with contained(f"The trials of {summaries[0].name}", summaries[0].faults):
        if isinstance(member, StoredMember):
            summaries[0].trials = stored_trials(member.open())
        elif member.inputs.config:
            rehearse(member, summaries)
    for summary, span in zip(summaries, spans, strict=True):
        summary.trials = [trial for trial in summary.trials if span.has(trial.start_s)]


def stages(member: Member) -> list[Summary]:
    """The hypnogram alone. No stored signal is read."""
    if isinstance(member, StoredMember):
        return [_stored_stages(member, member.open(), WHOLE)]
    sessions, settings = member.sessions()
    return [summarise_stages(member.subject, member.group, member.condition, one, settings) for one in sessions]


def stages_and_spectra(member: Member) -> list[Summary]:
    """A stored signal is never held whole. Delta power is that of the stored updates, and so outlasts pruning."""
    if not isinstance(member, StoredMember):
        return whole(member)
    stored = member.open()
    span = place_range(stored, member.time_range)
    summary = _stored_stages(member, stored, span)
    with contained(f"The spectrum of {summary.name}", summary.faults):
        _add_stored_delta(summary, stored, span)
        add_spectra(summary, blocks_of_packets(stored.packets(0), stored.settings, stored.session.start))
    _add_trials(member, [summary], [span])
    return [summary]


def _add_session(summary: Summary, stored: StoredRecording) -> None:
    summary.logbook.session = stored.session.id
    summary.logbook.simulated = stored.simulated


def _stored_stages(member: Member, stored: StoredRecording, span: Span) -> Summary:
    summary = empty_summary(member.subject, member.group, member.condition, stored.session.start, stored.settings)
    add_review(summary, crop_review(review_of(stored), span))
    _add_session(summary, stored)
    return summary


def stored_trial_table(stored: StoredRecording, trials: list[Trial]) -> pd.DataFrame:
    summary = empty_summary(stored.session.subject, "", "", stored.session.start, stored.settings)
    add_review(summary, review_of(stored))
    _add_session(summary, stored)
    summary.trials = trials
    return trial_table(summary)


def _add_stored_delta(summary: Summary, stored: StoredRecording, span: Span) -> None:
    window_s = stored.settings.windows.length_s
    ends_s = []
    delta = []
    for update in view_of(stored).updates("ratio"):
        if span.holds(update.t - window_s, update.t):
            ends_s.append(update.t)
            delta.append(json.loads(update.json)["delta"])
    summary.window_starts_s = np.array(ends_s, float) - window_s
    summary.delta = np.array(delta, float)


def with_stages(members: Sequence[Member]) -> list[Summary]:
    """The hypnograms of all the members. Those that have none are named in the log."""
    results, _ = for_each(stages, members, Workers())
    found = [summary for result in results for summary in result]
    lacking = [summary.name for summary in found if not summary.stages]
    if len(lacking) == len(found):
        raise InputError(NO_STAGES)
    if lacking:
        log.warning("These have no stages, and are left out: %s.", listed(lacking))
    return [summary for summary in found if summary.stages]


def as_dict(summary: Summary) -> dict[str, Any]:
    """The usual statistics, with whose they are and who scored them."""
    return {
        "subject": summary.subject,
        "group": summary.group or None,
        "session": summary.logbook.session or None,
        "species": summary.settings.species,
        "simulated": summary.logbook.simulated,
        "corrected_epochs": len(summary.logbook.corrected),
        "source_min": {source: summary.source_s.get(source, 0.0) / 60 for source in ("model", "given", "correction")},
        **summary.statistics,
    }
