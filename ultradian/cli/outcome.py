"""Whether a run has analysed anything, so that a script which calls it can tell."""

from collections.abc import Iterable, Sequence

import numpy as np

from ultradian.errors import InputError
from ultradian.updates import Activity, Quality, Ratio, Stage, Update
lazy from ultradian.offline.analyses.summary import Summary

_LEAD_FAULTS = ("flat", "railed", "mains")


class Outcome:
    """A lead that is dead throughout is a finding, which `quality` updates report. Other empty results are errors."""

    def __init__(self) -> None:
        self._has_values = False
        self._windows = 0
        self._conditions: set[str] = set()

    def note(self, updates: Iterable[Update]) -> None:
        if self._has_values:
            return
        for update in updates:
            if isinstance(update, Ratio):
                self._windows += 1
                self._has_values |= update.delta is not None
            elif isinstance(update, Stage):
                self._has_values |= update.stage != "unscored"
            elif isinstance(update, Activity):
                self._has_values |= update.counts is not None
            elif isinstance(update, Quality):
                self._conditions.add(update.condition)

    def check(self) -> str | None:
        """Raises `InputError` if nothing was analysed. Gives a warning, if one is due."""
        if self._has_values:
            return None
        if faults := [fault for fault in _LEAD_FAULTS if fault in self._conditions]:
            return f"no window of the EEG could be measured ({', '.join(faults)}). --eeg-channel chooses another lead."
        if "wrong_rate" in self._conditions:
            cause = "the sample rate does not fit the time stamps. Check --rate"
        elif self._windows:
            cause = "every window of the EEG lacks samples. `ultradian inspect FILE` shows its rate and gaps"
        else:
            cause = "there is no whole window, scored epoch or count. `ultradian inspect FILE` shows what was read"
        raise InputError(f"nothing was analysed: {cause}.")


def check_summaries(summaries: Sequence[Summary]) -> None:
    """The same rule for a report: raises `InputError` if no recording has a result or a dead lead."""
    for summary in summaries:
        has_values = summary.is_scored or np.isfinite(summary.delta).any() or bool(summary.bins)
        conditions = {condition for own in summary.quality_s.values() for condition in own}
        if has_values or summary.faults or conditions.intersection(_LEAD_FAULTS):
            return
    raise InputError(
        "nothing was analysed: there is no clean window, scored epoch or bin of activity. "
        "The report has the signal's quality, and `ultradian inspect FILE` shows what was read."
    )
