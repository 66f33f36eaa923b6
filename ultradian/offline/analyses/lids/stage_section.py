"""The part of the section that sets LIDS against the hypnogram and the EEG."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from ultradian.offline.analyses.lids import plots, stages
from ultradian.offline.analyses.lids.bouts import LEVEL
from ultradian.offline.analyses.lids.mixed import FEWEST_UNITS
from ultradian.offline.analyses.lids.models import Models
from ultradian.offline.analyses.lids.words import MEASURES, in_a_sentence
from ultradian.offline.analyses.section import Section, with_fdr
from ultradian.offline.analyses.summary import Summary


def add_stages(section: Section, having: Sequence[Summary]) -> list[str]:
    """Returns its sentences of the finding."""
    with_stages = [summary for summary in having if summary.stages]
    section.show("lids_against_depth", pd.DataFrame(map(stages.against_depth, with_stages)), on_page=False)
    staged = stages.stage_tables(with_stages)
    bins = staged.bins.dropna(subset=["lids", "depth"]) if staged else pd.DataFrame()
    is_enough = len(bins) >= stages.FEWEST_BINS
    for factor in ("stage", "cycle") if staged else ():
        by_factor = bins.groupby(factor, as_index=False).lids.agg(["count", "mean", "median"])
        section.show(f"lids_by_{factor}", by_factor, is_enough)
    if not (staged and is_enough):
        if with_stages:
            section.notes.append("The hypnogram covers too little of the activity to compare the two.")
        return []
    unstaged = sorted({summary.subject for summary in having} - set(bins.subject))
    section.name_left_out(unstaged, "of LIDS against the hypnogram, for lack of scored sleep")
    section.tables["lids_staged_bins"] = bins.drop(columns="lids_raw")
    of_nights, of_measures = stages.correlations(bins)
    section.show("lids_correlations", of_measures)
    if len(of_nights):
        section.tables["lids_night_correlations"] = of_nights
        section.show("lids_night_to_night", stages.night_to_night(of_nights), on_page=False)
        section.notes.append(
            "Depth runs from wake over REM, N1 and N2 to N3. The p of a correlation is against the same nights with "
            "their LIDS shifted in time."
        )
        if len(of_measures) > 1:
            without_eeg = sorted(set(bins.subject) - set(of_nights.subject[of_nights.measure != "depth"]))
            section.name_left_out(without_eeg, "of LIDS against the EEG, for lack of clean EEG")
    caption = "The wrist by stage, from sleep onset to the final awakening. Bars are medians."
    section.figures.append((caption, partial(plots.draw_stages, bins, of_nights)))
    _add_tenths(section, staged.tenths)
    _add_stage_models(section, bins, staged.tenths)
    return _correlation_finding(of_measures)


def _add_tenths(section: Section, tenths: pd.DataFrame) -> None:
    if not tenths.lids.count():
        return
    section.tables["lids_tenths"] = tenths.drop(columns="lids_raw")
    profile = stages.cycle_profile(tenths)
    section.show("lids_by_tenth", profile, on_page=False)
    nights = tenths.bout.nunique()
    drawn = profile[profile.nights >= min(nights, FEWEST_UNITS)]
    caption = "Over the NREM-REM cycles, with the commonest stage."
    if nights > 1:
        caption += f" Mean and standard error of {nights} nights, as far as {min(nights, FEWEST_UNITS)} have the cycle."
    section.figures.append((caption, partial(plots.draw_tenths, drawn)))


def _add_stage_models(section: Section, bins: pd.DataFrame, tenths: pd.DataFrame) -> None:
    subjects_of_stage = bins.groupby("stage").subject.nunique()
    compared = [stage for stage in stages.DEPTH if subjects_of_stage.get(stage, 0) >= FEWEST_UNITS]
    if len(compared) < 2:
        return
    models = Models.for_people(bins)
    of_activity = [row for name in ("counts", "smoothed_counts") for row in models.by_stage(bins, name, compared)]
    section.show("activity_stage_differences", with_fdr(of_activity), on_page=False)
    section.show("lids_stage_differences", with_fdr(models.by_stage(bins, "lids", compared)))
    if tenths.subject[tenths.cycle > 1].nunique() >= FEWEST_UNITS:
        models.by_sleep_cycle(tenths)
    section.show("lids_stage_models", models.effects)
    section.notes += models.notes


def _correlation_finding(of_measures: pd.DataFrame) -> list[str]:
    if not len(of_measures):
        return []
    found = [
        f"{'rises' if row.median_rho > 0 else 'falls'} with {in_a_sentence(MEASURES[row.measure])} "
        f"(rho {row.median_rho:.2f})".replace("rho -", "rho −")
        for row in of_measures[of_measures.p_fdr < LEVEL].itertuples()
    ]
    tested = "the depth of sleep" + " or the EEG's amplitude" * (len(of_measures) > 1)
    return [f"LIDS {', and '.join(found)}." if found else f"LIDS does not clearly follow {tested}."]
