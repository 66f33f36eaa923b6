"""The section on closed-loop trials: how many there were, what became of them, and stimulus against sham."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.analyses.trials import comparison, plots, tables
from ultradian.offline.analyses.trials.comparison import FEWEST_SUBJECTS, FEWEST_TRIALS
from ultradian.offline.analyses.trials.tables import Courses
from ultradian.offline.analyses.wording import counted, number, p_is, stage_word
from ultradian.offline.spectra import BANDS_HZ
from ultradian.offline.trials import ROUNDING_S
from ultradian.stream.stage_names import STAGES, UNSCORED

TITLE = "Stimulus against sham"

_LEVEL = 0.05
_MOST_NAMED = 3
_ORDINARY_ENDS = ("condition", "max_duration")
_MEASURES = {
    **{
        f"percent_{stage}": f"Time in {stage_word(stage).replace('Wake', 'wake')} (% of the window)" for stage in STAGES
    },
    "percent_then_REM": "Chance of REM within two windows (% of trials)",
    "bout_s": "Bout length (s)",
    "remaining_s": "Rest of the bout after the onset (s)",
    **{f"{band}_db": f"{band.capitalize()} power (change in dB)" for band in BANDS_HZ},
    "percent_clean": "Clean EEG (% of the window)",
}
_UNITS = {"percent": "percentage points", "s": "s", "db": "dB"}
_WORDS = _MEASURES | {
    "trial_counts": "The trials",
    "trial_effects": "Stimulus minus sham",
    "protocol": "Trigger",
    "subjects": "Subjects",
    "trials": "Trials",
    "trial_counts.stimulus": "Stimulus trials compared",
    "trial_counts.sham": "Sham trials compared",
    "withheld": "Withheld",
    "unknown": "Output not known",
    "share_compared": "Compared (%)",
    "median_delay_ms": "Median delay to the output (ms)",
    "longest_delay_ms": "Longest delay (ms)",
    "median_output_s": "Median length of a stimulus (s)",
    "checked": "Scored anew at the onset",
    "borne_out": "Borne out by the current hypnogram",
    "sham": "Sham",
    "stimulus": "Stimulus",
    "difference": "Difference",
    "difference_low": "95% interval from",
    "difference_high": "to",
}


def analyse(having: Sequence[Summary]) -> Section:
    section = Section("trials", TITLE, dict(_WORDS))
    window_s = tables.WINDOW_S[having[0].settings.species]
    trials, courses = _gather(having, window_s)
    findings = []
    parts = defaultdict(list)
    for protocol, own in trials.groupby("protocol", sort=False):
        compared = own[own.outcome.isin(tables.COMPARED)]
        subjects = comparison.by_subject(compared, [measure for measure in _MEASURES if measure in compared])
        tests = comparison.compare(subjects)
        means = pd.DataFrame(_mean_courses(compared, courses))
        found = {
            "trial_counts": pd.DataFrame([_counts(own, compared)]),
            "trial_stages": own.groupby(["live_stage", "current_stage"]).size().reset_index(name="trials"),
            "trial_effects": tests,
            "trial_subjects": subjects,
            "trial_courses": means,
        }
        for name, table in found.items():
            parts[name].append(table.assign(protocol=protocol)[["protocol", *table]])
        findings.append(_finding(protocol, own, compared, tests))
        section.notes += [f"{protocol}: {note}" for note in _notes(own, compared, subjects)]
        _add_figures(section, protocol, compared, subjects, means, window_s)
    for name, own_tables in parts.items():
        section.show(name, pd.concat(own_tables, ignore_index=True), name in ("trial_counts", "trial_effects"))
    section.tables["trials"] = trials
    section.results.pop("trial_courses", None)  # too long for results.json
    _add_metrics(section, section.tables.get("trial_subjects", pd.DataFrame()))
    section.finding = " ".join(findings)
    if "trial_effects" in section.tables:
        section.notes.append(
            f"The window is the {window_s:g} s after the onset, in the current hypnogram and the lead's clean EEG. "
            f"Each subject counts once, by its mean in each arm. With under {FEWEST_SUBJECTS} subjects the test is "
            "between trials, and says nothing of other animals."
        )
    return section


def _gather(having: Sequence[Summary], window_s: float) -> tuple[pd.DataFrame, Courses]:
    """Every trial with its responses. A `protocol` is a trigger's trials that may be compared with each other."""
    own_tables = []
    own_courses = []
    for summary in having:
        table = tables.trial_table(summary)
        protocol = table.trigger + np.where(table.yoked_to.isna(), "", ", yoked")
        protocol += np.where(table.outcome == "rehearsed", ", rehearsal", "")
        table.insert(2, "protocol", protocol + (f", {summary.condition}" if summary.condition else ""))
        own_tables.append(
            table.join(tables.bout_lengths(summary, table)).assign(checked=_is_scored_anew(summary, table))
        )
        own_courses.append(tables.courses(summary, table))
    trials = pd.concat(own_tables, ignore_index=True)
    courses = tables.joined(own_courses)
    # A trigger may fire in N2 or N3 alike, so a correction from one to the other bears it out.
    fired_in = set(zip(trials.protocol, trials.live_stage, strict=True))
    is_in_such_a_stage = [pair in fired_in for pair in zip(trials.protocol, trials.current_stage, strict=True)]
    trials["borne_out"] = (trials.current_stage != UNSCORED) & np.array(is_in_such_a_stage)
    trials.loc[~trials.borne_out, ["bout_s", "remaining_s"]] = np.nan  # they would be bouts of another stage
    trials["percent_then_REM"] = tables.leads_to_rem(courses, trials)
    return trials.join(tables.responses(courses, window_s)), courses


def _is_scored_anew(summary: Summary, table: pd.DataFrame) -> pd.Series:
    """Whether the current stage at each trial's start is more than a copy of the one that the trigger saw."""
    corrected = np.array([(-np.inf, -np.inf), *(span[:2] for span in summary.logbook.corrected)])
    moments_s = table.start_s.to_numpy() - ROUNDING_S
    is_corrected = moments_s < corrected[np.searchsorted(corrected[:, 0], moments_s) - 1, 1]
    return (table.live_stage != table.current_stage) | is_corrected | summary.logbook.restaged


def _counts(own: pd.DataFrame, compared: pd.DataFrame) -> dict[str, Any]:
    driven = own[own.outcome == "delivered"]
    return {
        "subjects": own.subject.nunique(),
        "trials": len(own),
        **{arm: (compared.arm == arm).sum() for arm in ("stimulus", "sham")},
        **{outcome: (own.outcome == outcome).sum() for outcome in ("withheld", "unknown")},
        "share_compared": len(compared) / len(own),
        "median_delay_ms": 1000 * driven.delay_s.median(),
        "longest_delay_ms": 1000 * driven.delay_s.max(),
        "median_output_s": driven.output_s.dropna().median(),
        "checked": own.checked.sum(),
        "borne_out": own.borne_out.sum() if own.checked.any() else np.nan,
    }


def _mean_courses(compared: pd.DataFrame, courses: Courses) -> Iterator[dict[str, Any]]:
    """Means and standard errors over the subjects' means, or over trials if the subjects are few."""
    for arm, own in compared.groupby("arm"):
        for name, values in courses.values.items():
            rows = pd.DataFrame(values[own.index], own.index)
            units = rows.groupby(own.subject).mean() if compared.subject.nunique() >= FEWEST_SUBJECTS else rows
            for offset_s, mean, error in zip(courses.offsets_s, units.mean(), units.sem(), strict=True):
                yield {"measure": name, "arm": arm, "offset_s": offset_s, "mean": mean, "error": error}


def _tally(values: pd.Series) -> str:
    return ", ".join(f"{str(value).replace('_', ' ')} ({count})" for value, count in values.value_counts().items())


def _notes(own: pd.DataFrame, compared: pd.DataFrame, subjects: pd.DataFrame) -> Iterator[str]:
    if (own.live_stage != UNSCORED).any():
        seen = f"Trials began in {_tally(own.live_stage.map(stage_word))}."
        if own.checked.any():
            yield (
                f"{seen} The current hypnogram bears out {own.borne_out.sum()} of {len(own)}. It was scored anew at "
                f"the onset of {own.checked.sum()}, and bears out {own.borne_out[own.checked].sum()} of those."
            )
        else:
            yield f"{seen} No trial's epoch has been corrected or scored anew, so nothing checks those stages."
    left_out = own.drop(compared.index)
    if len(left_out):
        causes = _tally(left_out.cause.fillna("no record of the output"))
        yield f"Left out of both arms, as withheld or not known to have been delivered: {causes}."
    cut_short = compared.cause[compared.cause.notna() & ~compared.cause.isin(_ORDINARY_ENDS)]
    if len(cut_short):
        yield f"These were cut short, and are kept: {_tally(cut_short)}."
    if not len(subjects):
        return
    lacking = [subject for subject in own.subject.unique() if subject not in set(subjects.subject)]
    if lacking:
        yield f"Left out of the tests, with under {FEWEST_TRIALS} trials in an arm: {', '.join(lacking)}."
    unmeasured = compared.bout_s.isna().sum()
    if unmeasured:
        yield (
            f"Bout length is missing for {counted(unmeasured, 'trial')}, where the bout meets unscored time or the "
            "recording's edge, or the stage is not borne out."
        )
    has_eeg = compared.filter(like="_db").notna().any(axis=1).groupby(compared.subject).any()
    if not has_eeg.all():
        yield f"There is no band power, for lack of clean raw EEG, of {', '.join(has_eeg.index[~has_eeg])}."


def _change(test: Any) -> str:
    words = _MEASURES[test.measure].split(" (")[0]
    unit = _UNITS["percent" if test.measure.startswith("percent_") else test.measure.rpartition("_")[2]]
    less, more = ("shorter", "longer") if unit == "s" else ("lower", "higher")
    way = more if test.difference > 0 else less
    return f"{words[0].lower()}{words[1:]} is {number(abs(test.difference))} {unit} {way} (FDR {p_is(test.p_fdr)})"


def _finding(protocol: str, own: pd.DataFrame, compared: pd.DataFrame, tests: pd.DataFrame) -> str:
    stimuli = (compared.arm == "stimulus").sum()
    arms = f"{stimuli:,} stimulus and {counted(len(compared) - stimuli, 'sham trial')}"
    whom = counted(own.subject.nunique(), "subject")
    tested = tests.dropna(subset="p") if len(tests) else tests
    differing = tested[tested.p_fdr < _LEVEL].sort_values("p", kind="stable") if len(tested) else tested
    if own.outcome.iloc[0] == "rehearsed":
        return (
            f'A rehearsal: "{own.trigger.iloc[0]}" would have given {arms} in {whom}. Nothing was delivered, so any '
            "difference between the arms is chance."
        )
    opening = f'The trigger "{protocol}"'
    gave = f"{opening} gave {arms} in {whom}"
    if not len(compared):
        return f"{opening} began {counted(len(own), 'trial')} in {whom}, and none was delivered."
    if not len(tested):
        return f"{gave}. A test needs {FEWEST_TRIALS} of each, with stages, in one subject."
    if not len(differing):
        return f"{gave}, and no difference is shown in any of {counted(len(tested), 'measure')}."
    changes = "; ".join(map(_change, differing.head(_MOST_NAMED).itertuples()))
    return (
        f"{gave}. The arms differ in {len(differing)} of {counted(len(tested), 'measure')}, at a "
        f"false discovery rate of {_LEVEL:.0%}. With the stimulus, {changes}."
    )


def _add_figures(
    section: Section,
    protocol: str,
    compared: pd.DataFrame,
    subjects: pd.DataFrame,
    means: pd.DataFrame,
    window_s: float,
) -> None:
    known = means.dropna(subset="mean").measure.unique() if len(means) else ()
    over = "subjects" if compared.subject.nunique() >= FEWEST_SUBJECTS else "trials"
    for what, names in (("Stages", STAGES), ("EEG power", BANDS_HZ)):
        drawn = [name for name in names if name in known]
        caption = f"{protocol}. {what} round the onset: mean and standard error over {over}. The window is shaded."
        if drawn:
            section.figures.append((caption, partial(plots.draw_courses, means, drawn, window_s)))
    if compared.remaining_s.count() >= FEWEST_TRIALS:
        lengths = subjects[subjects.measure == "bout_s"] if len(subjects) else subjects
        caption = f"{protocol}. The bouts in which trials began."
        section.figures.append((caption, partial(plots.draw_bouts, compared, lengths)))


def _add_metrics(section: Section, subjects: pd.DataFrame) -> None:
    """Groups, such as opsin and control, are compared by each subject's stimulus minus sham."""
    if not len(subjects):
        return
    names = subjects.protocol + ": " + subjects.measure
    section.metrics = subjects.assign(name=names).pivot(index="subject", columns="name", values="difference")
    section.metrics = section.metrics[names.unique()].rename_axis(columns=None).reset_index()
    headings = subjects.protocol + ", stimulus minus sham: " + subjects.measure.map(_MEASURES)
    section.words = {**section.words, **dict(zip(names, headings, strict=True))}
