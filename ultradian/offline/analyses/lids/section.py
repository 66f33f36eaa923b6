"""LIDS across sleep bouts: periods, profiles, decline and phase, and its link to stages (Winnebeck et al. 2018)."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.analyses.lids import bouts as tables
from ultradian.offline.analyses.lids import plots
from ultradian.offline.analyses.lids.actogram import draw_actogram
from ultradian.offline.analyses.lids.bouts import LEVEL, Bouts
from ultradian.offline.analyses.lids.mixed import FEWEST_UNITS
from ultradian.offline.analyses.lids.models import FEWEST_SUBJECTS_FOR_COVARIATES, Models
from ultradian.offline.analyses.lids.rhythm import rayleigh
from ultradian.offline.analyses.lids.stage_section import add_stages
from ultradian.offline.analyses.lids.words import MEASURES, WORDS, in_a_sentence
from ultradian.offline.analyses.section import Section, line
from ultradian.offline.analyses.summary import Summary, names_of
from ultradian.offline.analyses.wording import counted, number, p_is

log = logging.getLogger(__name__)

TITLE = "Movement during sleep (LIDS)"

_FEWEST_BOUTS_FOR_AVERAGES = 13
_MOST_FITS_LISTED = 48
_LEAST_WORN_SHARE = 0.5
_SHORTEST_ACTOGRAM_S = 2 * 86_400
_MOST_ACTOGRAMS = 8
_PERSONAL_EFFECTS = {"age_years": "age", "cycle:age_years": "age", "male": "sex"}


def analyse(having: Sequence[Summary]) -> Section:
    section = Section("lids", TITLE, WORDS)
    section.tables["lids_bins"] = pd.concat(pd.DataFrame(one.bins).assign(subject=one.subject) for one in having)
    section.notes.append("LIDS is locomotor inactivity during sleep: 100 for a still wrist, and near 0 in movement.")
    if any(summary.bout_method != "paper" for summary in having):
        section.notes.append(
            "A recording under 12 h has no trend, so its bouts come from the live rule's fixed threshold."
        )
    _tell_of_covariates(section, having)
    _add_actograms(section, having)
    findings = _add_bouts(section, having) + add_stages(section, having)
    section.finding = " ".join(findings)
    section.notes = list(dict.fromkeys(section.notes))  # the two sets of models may say the same
    return section


def _tell_of_covariates(section: Section, having: Sequence[Summary]) -> None:
    subjects_of_remark: dict[str, dict[str, None]] = defaultdict(dict)
    for summary in having:
        for remark in summary.covariates.remarks:
            subjects_of_remark[remark][summary.subject] = None
    for remark, subjects in subjects_of_remark.items():
        section.notes.append(f"{remark} It concerns {', '.join(subjects)}.")
        log.warning("Warning: %s", section.notes[-1])
    if any(summary.covariates.age_is_range for summary in having):
        section.notes.append("An age that is given as a range counts as the middle of that range.")
    is_nothing_known = not any(one.covariates.sex or one.covariates.age_years for one in having)
    is_cohort = len({summary.subject for summary in having}) >= FEWEST_SUBJECTS_FOR_COVARIATES
    if is_cohort and is_nothing_known and not subjects_of_remark:
        section.notes.append("Add the columns sex and age to the cohort table, and the models will allow for them.")


def _add_actograms(section: Section, having: Sequence[Summary]) -> None:
    named = {
        name: summary
        for name, summary in zip(names_of(having), having, strict=True)
        if len(summary.bins["t"]) * summary.settings.lids.bin_s >= _SHORTEST_ACTOGRAM_S
    }
    remark = ""
    if len(named) > _MOST_ACTOGRAMS:
        remark = f" It is the first of {len(named)}. Analyse up to {_MOST_ACTOGRAMS} to have each one drawn."
        named = dict([next(iter(named.items()))])
    for name, summary in named.items():
        whose = f" of {name}" if len(having) > 1 else ""
        caption = f"The actogram{whose}. Each row is a day, with the next beside it.{remark}"
        section.figures.append((caption, partial(draw_actogram, summary)))


def _add_bouts(section: Section, having: Sequence[Summary]) -> list[str]:
    """Returns its sentences of the finding, as the other parts do."""
    bouts = tables.find_bouts(having)
    fits = bouts.fits
    are_many = len(fits) >= _FEWEST_BOUTS_FOR_AVERAGES
    if len(bouts.fates):
        section.show("lids_sample", pd.DataFrame([tables.describe_sample(bouts.fates)]), are_many)
        section.tables["lids_exclusions"] = tables.exclusions(bouts.fates)
    if not len(fits):
        return ["There is no sleep bout of 3 to 12 h, clear of off-wrist, to fit a rhythm to."]
    section.notes.append("The paper's p is small for shuffled bins too. Only p against shuffles is evidence.")
    unfitted = sorted({summary.subject for summary in having} - set(fits.subject))
    section.name_left_out(unfitted, "of the fits, for lack of a sleep bout of 3 to 12 h clear of off-wrist")
    doubtful = fits.subject[fits.worn_share < _LEAST_WORN_SHARE]
    if len(doubtful):
        section.notes.append(
            f"The device was off for most of the day round {counted(len(doubtful), 'bout')}, of "
            f"{', '.join(doubtful.unique())}. They are kept, but may be no sleep: look at the actograms."
        )
    section.tables["lids_bouts"] = fits.drop(columns="bin_min")
    section.metrics = fits.groupby("subject", as_index=False)[
        ["period_min", "amplitude", "mean_lids", "hours"]
    ].median()
    listed = fits[["subject", "start", "hours", "period_min", "amplitude", "r", "p", "p_shuffle"]]
    section.show("lids_fits", listed, len(fits) <= _MOST_FITS_LISTED)
    _add_rhythm_checks(section, bouts, are_many)
    if are_many:
        caption = "The bouts' fits beside a shuffled control. Only bouts of 7 h or more have a wavelet period."
        section.figures.append((caption, partial(plots.draw_fits, fits)))
    else:
        caption = "Each sleep bout with its best cosine, that cosine's period, and p against shuffles."
        section.figures.append((caption, partial(plots.draw_each_bout, bouts)))
    return [_period_finding(fits), *(_add_decline(section, bouts, are_many) if len(bouts.used) else ())]


def _period_finding(fits: pd.DataFrame) -> str:
    fitted = fits.dropna(subset=["period_min"])
    if not len(fitted):
        return f"No period fits the stillness in {counted(len(fits), 'sleep bout')}."
    period = f"{fitted.period_min.median():.0f} min"
    if len(fitted) == 1:
        p = fitted.p_shuffle.iloc[0]
        verdict = "and the rhythm is stronger" if p < LEVEL else "but the rhythm is not clearly stronger"
        return f"Stillness is best fitted by a period of {period}, {verdict} than in shuffled bins ({p_is(p)})."
    return (
        f"Stillness has a median period of {period} over {len(fitted)} sleep bouts. In "
        f"{(fitted.p_shuffle < LEVEL).sum()} of them the rhythm is stronger than in shuffled bins, "
        "which chance alone gives in one of twenty."
    )


def _add_rhythm_checks(section: Section, bouts: Bouts, on_page: bool) -> None:
    rows = [
        {
            "bins": label,
            "bouts_fitted": own.fits.period_min.count(),
            "median_period_min": own.fits.period_min.dropna().median(),
            **{f"share_{key}_under_0.05": (own.fits[key].dropna() < LEVEL).mean() for key in ("p", "p_shuffle")},
            "period_min_an_hour": line(own.used.hours, own.used.period_min)["slope"],
        }
        for label, own in (("real", bouts), ("shuffled", bouts.control))
    ]
    section.show("lids_against_shuffled", pd.DataFrame(rows), on_page)
    phases = (
        {"phase": name, **rayleigh(bouts.used[f"{name}_phase_deg"].to_numpy())}
        | {"shuffled_rho": rayleigh(bouts.control.used[f"{name}_phase_deg"].to_numpy())["rho"]}
        for name in ("onset", "offset")
    )
    section.show("lids_phases", pd.DataFrame(phases), on_page)
    section.results["wavelet_against_cosine"] = line(bouts.fits.period_min, bouts.fits.wavelet_period_min)
    if on_page:
        section.notes.append(
            "How phases cluster depends on the device and on where a bout begins, so compare them within one study."
        )
    else:
        section.off_page.add("wavelet_against_cosine")


def _add_decline(section: Section, bouts: Bouts, are_many: bool) -> list[str]:
    cycles = tables.cycles(bouts)
    section.tables |= {"lids_profiles": tables.profiles(bouts), "lids_cycles": cycles}
    if not are_many:
        section.show("lids_decline", pd.DataFrame(_plain_decline(cycles, name) for name in ("level", "range")), False)
        return []
    models = Models.for_people(bouts.used)
    is_of_subjects = bouts.used.subject.nunique() >= FEWEST_UNITS
    declines = []
    for measure in ("level", "range"):
        fit = models.decline(cycles, measure)
        test = fit.test({"cycle": 1}) if fit else dict.fromkeys(("estimate", "error", "p"), np.nan)
        form = "none" if not fit else "mixed: bouts within subjects" if is_of_subjects else "mixed: bouts"
        declines.append(
            {"measure": measure, "per_cycle": test["estimate"], "error": test["error"], "p": test["p"], "model": form}
        )
    for measure in ("period_min", "onset_phase_deg", "offset_phase_deg", "hours"):
        models.of_bouts(bouts.used, measure)
    declines[1]["shuffled_per_cycle"] = _add_range_control(section, bouts.control, models.covariates)
    section.show("lids_decline", pd.DataFrame(declines), on_page=False)  # the models' table has it
    section.show("lids_models", models.effects)
    section.notes += models.notes
    section.notes.append(
        "In the models, each subject has a level and a decline of its own, and so errors are between subjects. "
        "Each effect holds at the mean of the others."
        if is_of_subjects
        else "With under three subjects, the models take each bout as independent, and say nothing of other people."
    )
    caption = (
        f"The {len(bouts.used)} of {len(bouts.fits)} bouts with the paper's p under 0.05: mean and standard error over "
        f"{'subjects' if is_of_subjects else 'bouts'}, beside the same bouts with their bins shuffled."
    )
    section.figures.append((caption, partial(plots.draw_profiles, bouts)))
    if models.covariates:
        caption = "The same bouts by who slept, with no allowance for the other effects. n counts subjects."
        section.figures.append((caption, partial(plots.draw_covariates, bouts, models.covariates)))
    return [*_decline_finding(declines[0]), *_covariate_finding(models.effects)]


def _add_range_control(section: Section, control: Bouts, covariates: list[str]) -> float:
    """A bout's first bin is smoothed less than the others, which widens its first cycle even when bins are shuffled."""
    fit = Models(covariates).decline(tables.cycles(control), "range")
    if not fit:
        return np.nan
    per_cycle = fit.estimates["cycle"]
    section.notes.append(
        f"With the bins shuffled, the range of oscillation changes by {number(per_cycle)} a cycle. "
        "Only a change beyond that is evidence."
    )
    return per_cycle


def _plain_decline(cycles: pd.DataFrame, measure: str) -> dict[str, Any]:
    """For bouts that are too few for a mixed model. Its p takes every cycle as independent."""
    fit = line(cycles.cycle, cycles[measure])
    error = (
        abs(fit["slope"] / fit["r"]) * np.sqrt((1 - fit["r"] ** 2) / (fit["n"] - 2)) if abs(fit["r"]) > 0 else np.nan
    )
    form = "least squares" if fit["n"] else "too few cycles"
    return {"measure": measure, "per_cycle": fit["slope"], "error": error, "p": fit["p"], "model": form}


def _decline_finding(level: Mapping[str, Any]) -> list[str]:
    if not np.isfinite(level["p"]):
        return []
    if level["p"] >= LEVEL:
        return [f"Its level shows no clear change from one cycle to the next ({p_is(level['p'])})."]
    way = "falls" if level["per_cycle"] < 0 else "rises"
    return [f"Its level {way} by {abs(level['per_cycle']):.1f} LIDS units a cycle ({p_is(level['p'])})."]


def _covariate_finding(effects: pd.DataFrame) -> list[str]:
    personal = effects[effects.factor.isin(list(_PERSONAL_EFFECTS))] if len(effects) else effects
    if not len(personal):
        return []
    found = [
        f"{'the decline in ' * row.factor.startswith('cycle:')}{in_a_sentence(MEASURES[row.measure])} "
        f"depends on {_PERSONAL_EFFECTS[row.factor]}"
        for row in personal[personal.p_fdr < LEVEL].itertuples()
    ]
    tested = " or ".join(dict.fromkeys(personal.factor.map(_PERSONAL_EFFECTS)))
    return [f"At a false discovery rate of 5%, {'; '.join(found) or f'no effect of {tested} is shown'}."]
