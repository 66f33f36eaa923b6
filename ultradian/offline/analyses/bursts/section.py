"""The report's section on theta and delta bursts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.analyses.bursts import collapse, coupling, laws, light_dark, memory, pairing, quiet_times, states
from ultradian.offline.analyses.bursts.densities import FEWEST_BURSTS_DRAWN, FEWEST_LENGTHS
from ultradian.offline.analyses.bursts.series import RHYTHMS, Recordings, Series
from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.analyses.wording import counted, number, percent

TITLE = "Theta and delta bursts"
_WORDS_OF_PARTS = {
    key: words
    for part in (states, laws, collapse, quiet_times, memory, coupling, pairing, light_dark)
    for key, words in part.WORDS.items()
}
WORDS = {
    **_WORDS_OF_PARTS,
    "burst_statistics": "Each recording",
    "pooled": "All recordings together",
    "theta_share": "Theta leads (%)",
    "good_windows": "Clean windows",
    "n_theta": "Theta bursts",
    "n_delta": "Delta bursts",
    "rhythm": "Rhythm",
    **{
        f"{measure}_{phase}": f"{_WORDS_OF_PARTS[measure]} in the {phase}"
        for measure in light_dark.MEASURES
        for phase in ("light", "dark")
    },
}


def _describe(series: Series, recordings: Recordings) -> dict[str, Any]:
    """The fields of the live statistics, over all the bursts."""
    ratios = np.concatenate(series.ratios)
    clean = ratios[np.isfinite(ratios)]
    return {
        "theta_share": float(np.mean(clean > 1)) if len(clean) else np.nan,
        "good_windows": len(clean),
        **{f"n_{rhythm}": len(series.pooled(rhythm)) for rhythm in RHYTHMS},
        **laws.fit_laws(series),
        **memory.dfa_exponents(series, recordings.settings.burst_stats.dfa_smallest_box),
        "coupling": coupling.coupling(series)["rho"],
    }


def _burst_table(recordings: Recordings) -> pd.DataFrame:
    window_s = recordings.window_s
    return pd.concat(
        bursts[["rhythm", "censored"]].assign(
            subject=summary.subject,
            start=summary.eeg_origin_s + bursts["first"] * window_s,
            duration_s=bursts.length * window_s,
        )
        for summary, bursts in zip(recordings.summaries, recordings.whole.bursts, strict=True)
    )


def _finding(pooled: dict[str, Any], series: Series) -> str:
    if not pooled["good_windows"]:
        return "No window of the EEG is clean, so there are no bursts."
    text = f"Theta is stronger than delta in {percent(pooled['theta_share'])} of the clean windows. "
    text += f"There are {counted(pooled['n_theta'], 'whole theta burst')} and {pooled['n_delta']:,} of delta"
    phrases = {
        "alpha": "theta durations have a power-law exponent of",
        "weibull_shape": "delta durations have a Weibull shape of",
    }
    fits = [f"{words} {number(pooled[key])}" for key, words in phrases.items() if np.isfinite(pooled[key])]
    text += f": {', and '.join(fits) or 'too few to fit their durations'}."
    theta = series.pooled("theta")
    if np.isfinite(pooled["alpha"]) and len(set(theta)) < FEWEST_LENGTHS:
        text += f" That exponent means little, since no theta burst outlasts {theta.max() * series.window_s:g} s."
    return text


def _add_recordings(section: Section, recordings: Recordings) -> None:
    whole = recordings.whole
    section.tables["bursts"] = _burst_table(recordings)
    section.metrics = pd.DataFrame(
        {"subject": summary.subject, **_describe(series, recordings)}
        for summary, series in zip(recordings.summaries, whole.each(), strict=True)
    )
    section.show("burst_statistics", section.metrics)
    section.results["pooled"] = _describe(whole, recordings)
    section.finding = _finding(section.results["pooled"], whole)
    if len(recordings.summaries) == 1:
        section.off_page.add("pooled")


def _add_phases(section: Section, recordings: Recordings) -> None:
    if not recordings.phases:
        if recordings.settings.species != "human":
            section.notes.append(
                "Light and dark are not compared: that needs a light schedule, and both phases in the data."
            )
        return
    pooled = ({"phase": phase, **_describe(series, recordings)} for phase, series in recordings.phases.items())
    section.show("bursts_light_and_dark", pd.DataFrame(pooled))
    by_phase = section.tables["burst_statistics_by_phase"] = pd.DataFrame(
        {"subject": summary.subject, "condition": summary.condition, "phase": phase, **_describe(own, recordings)}
        for phase, series in recordings.phases.items()
        for summary, own in zip(recordings.summaries, series.each(), strict=True)
    )
    means = by_phase.groupby(["subject", "phase"])[list(light_dark.MEASURES)].mean().unstack()
    means.columns = ["_".join(column) for column in means.columns]
    section.metrics = section.metrics.join(means, on="subject")
    unlit = [one.name for one in recordings.summaries if not (one.settings.lights or one.settings.phase)]
    section.name_left_out(unlit, "of light and dark, for lack of a light schedule")
    if len(recordings.summaries) > 1:
        light_dark.add_paired_tests(section, by_phase)


def _add_distributions(section: Section, recordings: Recordings) -> None:
    rng = np.random.default_rng(0)
    surrogates = {phase: series.shuffled(rng) for phase, series in recordings.periods.items()}
    section.results["shuffled"] = _describe(next(iter(surrogates.values())), recordings)
    section.off_page.add("shuffled")
    laws.add_laws(section, recordings, surrogates)
    collapse.add_collapse(section, recordings)
    quiet_times.add_quiet_times(section, recordings)
    memory.add_memory(section, recordings)
    coupling.add_coupling(section, recordings)
    pairing.add_pairing(section, recordings.whole)
    section.notes.append(
        f"A density is drawn only from {FEWEST_BURSTS_DRAWN} bursts of {FEWEST_LENGTHS} lengths, or more."
    )


def _with_the_same_bursts(section: Section, summaries: Sequence[Summary]) -> list[Summary]:
    """Bursts of unlike windows, bands or thresholds cannot be pooled. The commonest settings are kept."""
    definitions = [(summary.settings.windows.length_s, summary.settings.ratio) for summary in summaries]
    commonest = max(definitions, key=definitions.count)
    pairs = list(zip(summaries, definitions, strict=True))
    unlike = [summary.name for summary, definition in pairs if definition != commonest]
    section.name_left_out(unlike, "of this section, for another window length, band or threshold than the rest")
    return [summary for summary, definition in pairs if definition == commonest]


def analyse(summaries: Sequence[Summary]) -> Section:
    section = Section("bursts", TITLE, WORDS)
    species = summaries[0].settings.species
    if species != "rat":
        section.notes.append(
            "These laws were shown in rats." + " Theta rarely leads in a person." * (species == "human")
        )
    recordings = Recordings(_with_the_same_bursts(section, summaries))
    whole = recordings.whole
    _add_recordings(section, recordings)
    if len(whole.pooled("theta")) >= FEWEST_BURSTS_DRAWN:
        states.add_excerpt(section, recordings)
    states.add_states(section, recordings)
    if all(map(whole.has_enough, RHYTHMS)):
        _add_distributions(section, recordings)
    else:
        section.notes.append(
            f"The distributions need {whole.fewest_bursts} uncensored bursts of each rhythm, and there are fewer."
        )
    _add_phases(section, recordings)
    return section
