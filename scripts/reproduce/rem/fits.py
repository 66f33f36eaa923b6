"""The mixtures and their curves: Figures 3 to 5 and S2 to S4, and Tables S1 to S6 and S12."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import stats

from scripts.reproduce.rem.study import (
    BOOTSTRAP,
    MOUSE_DARK,
    MOUSE_LIGHT,
    PEOPLE,
    RAT_DARK,
    RAT_LIGHT,
    REFIT_PEOPLE,
    REFIT_RODENTS,
    RODENTS,
    Group,
    Results,
    Study,
)
from scripts.reproduce.rows import Row, judge
from ultradian.offline.analyses.section import LEVEL
from ultradian.offline.refit.curves import turns_of
from ultradian.offline.refit.family import Method
from ultradian.offline.refit.model import durations_of, family_of, params_of
from ultradian.online.rem.models import HUMAN_POOLED, mixture_class, published

# The pooled fit, and then each bin.
TABLE_S5 = {
    MOUSE_LIGHT: (0.0187, 0.0121, 0.0298, 0.0370, 0.0272, 0.0308, 0.0477),
    MOUSE_DARK: (0.0449, 0.0229, 0.0570, 0.0358, 0.0532, 0.0674, 0.0908),
    RAT_LIGHT: (0.0217, 0.0328, 0.0223, 0.0360, 0.0530, 0.0568, 0.0409),
    RAT_DARK: (0.0203, 0.0289, 0.0287, 0.0379, 0.0884, 0.0699, 0.0386),
}
TABLE_S12_KS = (0.0168, 0.0237, 0.0194, 0.0262)
TRIMMED = Method("density", trim=0.01)
FIGURES = {  # of the distribution, the mixtures and the curves
    PEOPLE: "Figs. 3a, 4a, 5a",
    MOUSE_LIGHT: "Figs. 3b, 4b, 5b",
    RAT_LIGHT: "Figs. 3c, 4c, 5c",
    MOUSE_DARK: "Figs. S2A, S3A, S4A",
    RAT_DARK: "Figs. S2B, S3B, S4B",
}
NEAR = 0.05


def rows(study: Study) -> Iterator[Row]:
    for group, source in FIGURES.items():
        yield _shapes(study, group, source)
    for number, group in enumerate(RODENTS, 1):
        yield _rodent_table(study, group, f"Table S{number}")
    yield from _rodent_ks(study)
    yield from _human_table(study)


def _entries(model: Results) -> list[Results]:
    return [model["pooled"], *model["bins"]]


def _listed(values: list[float], form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def _shapes(study: Study, group: Group, source: str) -> Row:
    model = study.model(group)
    short_share = (study.kept(group).nrem_s < model["pooled"]["threshold_s"]).mean()
    fitted = [entry for entry in model["bins"] if entry["source"] == "fitted"]
    is_human = group == PEOPLE
    unit, unit_s = ("min", 60) if is_human else ("s", 1)
    longs = [entry["params"]["mu"] if is_human else np.exp(entry["params"]["mu2"]) for entry in fitted]
    peaks = [turns_of(mixture_class(group.species)(**entry["params"])).peak_s / unit_s for entry in fitted]
    holds = 0.1 < short_share < 0.9 and longs[-1] > longs[0] and np.isfinite(peaks).all()
    holds &= is_human or peaks[-1] > peaks[0]
    later = "" if is_human else ", which comes later too"
    return Row(
        source,
        f"The distribution of NREM time, its mixtures and their propensity curves ({group})",
        f"Two modes. The long one comes later after a longer bout. Propensity has a peak{later}",
        f"{short_share:.0%} short. By bin, the long mode is at {_listed(longs, '.0f')} {unit}, and the peak at "
        f"{_listed(peaks, '.0f')} {unit}",
        group.refit,
        judge(holds, "over 10% in each mode, a peak in every bin, and the last bin later than the first"),
    )


def _rodent_table(study: Study, group: Group, source: str) -> Row:
    """A bin agrees if its parameters do, or if the cycles cannot tell the published ones from the best."""
    family = family_of(group.species)
    kept = study.kept(group)
    ours = study.model(group)["bins"]
    theirs = published(group.species, group.phase).bins
    bins: dict[str, list[int]] = defaultdict(list)
    apart_if_trimmed = []
    for number, (entry, their_bin) in enumerate(zip(ours, theirs, strict=True), 1):
        their_params = np.array([*their_bin.params.model_dump().values()])
        cycles = family.rounded(durations_of(kept, entry["rem_pre_s"]))
        gain = (family.log_chance(params_of(entry), cycles) - family.log_chance(their_params, cycles)).sum()
        if entry["source"] != "fitted":
            bins["Too few cycles to fit"].append(number)
        elif np.abs(params_of(entry) - their_params).max() < NEAR:
            bins[f"Within {NEAR}"].append(number)
        elif stats.chi2.sf(2 * gain, family.free) > LEVEL:
            bins["Further, but about as likely"].append(number)
        else:
            bins["Another peak, which is more likely"].append(number)
            trimmed = study.model(group, TRIMMED)["bins"][number - 1]
            apart_if_trimmed.append(np.abs(params_of(trimmed) - their_params).max())
    text = ". ".join(f"{kind}: bin {_listed(numbers, 'd')}" for kind, numbers in sorted(bins.items(), reverse=True))
    by_density_s = study.model(group, Method("density"))["bins"][0]["threshold_s"]
    text += f". Bin 1 is sequential below {ours[0]['threshold_s']:.0f} s"
    text += f", or {by_density_s:.0f} s with `--likelihood density`"
    furthest = max(apart_if_trimmed, default=0)
    verdict = judge(
        not apart_if_trimmed,
        f"each bin within {NEAR}, or not rejected by a likelihood ratio test",
        theirs_agrees=furthest < NEAR,
        why="The published bin is the fit without its one least likely cycle: with `--trim 0.01` it is within "
        f"{furthest:.2f}. We keep that cycle",
    )
    paper = f"Six bins. Bin 1 is sequential below {theirs[0].params.threshold_s:.0f} s"
    return Row(source, f"The mixtures' parameters ({group})", paper, text, REFIT_RODENTS, verdict)


def _rodent_ks(study: Study) -> Iterator[Row]:
    fits = [
        (entry, paper)
        for group in RODENTS
        for entry, paper in zip(_entries(study.model(group, bootstrap=BOOTSTRAP)), TABLE_S5[group], strict=True)
        if entry["source"] == "fitted"
    ]
    distances = [entry["ks"] for entry, _ in fits]
    apart = [abs(entry["ks"] - paper) for entry, paper in fits]
    yield Row(
        "Table S5",
        "KS distances of the rodents' mixtures",
        "0.012 to 0.091",
        f"{min(distances):.3f} to {max(distances):.3f}. They differ by {np.median(apart):.3f} in the median, and "
        f"{max(apart):.3f} at most",
        REFIT_RODENTS,
        judge(max(apart) < 0.025, "each within 0.025"),
    )
    rejected = sum(entry["ks_p"] < LEVEL for entry, _ in fits)
    unrefitted = [stats.kstwo.sf(entry["ks_on_grid"], entry["n"]) for entry, _ in fits]
    yield Row(
        "Table S6",
        "KS tests of the rodents' mixtures",
        "All p > 0.05",
        f"{rejected} of {len(fits)} have p < 0.05. Their way, the least p is {min(unrefitted):.2f}",
        REFIT_RODENTS,
        judge(
            not rejected,
            "none at p < 0.05",
            theirs_agrees=min(unrefitted) > LEVEL,
            why="For rodents they do not refit the simulated samples, which is the plain KS test of `ks_on_grid`. It "
            "is lenient to a model that was fitted to the same cycles",
        ),
    )


def _human_table(study: Study) -> Iterator[Row]:
    table = [[*row.model_dump().values()] for row in (HUMAN_POOLED, *(each.params for each in published("human").bins))]
    plain, trimmed = (_entries(study.model(PEOPLE, method, BOOTSTRAP)) for method in (None, TRIMMED))
    plain_agrees, trimmed_agrees = (
        np.allclose([params_of(entry) for entry in entries], table, rtol=0.005) for entries in (plain, trimmed)
    )
    yield Row(
        "Table S12",
        "The human mixtures' parameters. Shown are the pooled a, w, r, mu and sigma",
        _listed(table[0], ".4g"),
        f"{_listed(params_of(plain[0]), '.4g')}; with `--trim 0.01`, {_listed(params_of(trimmed[0]), '.4g')}",
        REFIT_PEOPLE,
        judge(
            plain_agrees,
            "all twenty within 0.5%",
            theirs_agrees=trimmed_agrees,
            why="Their code leaves out the least likely 1% of cycles, and our default keeps them",
        ),
    )
    distances = [entry["ks"] for entry in plain]
    p_values = [entry["ks_p"] for entry in plain]
    yield Row(
        "Table S12",
        "KS distances and tests of the human mixtures",
        f"{_listed(list(TABLE_S12_KS), '.4f')}; all p > 0.05",
        f"{_listed(distances, '.4f')}; p = {_listed(p_values, '.2f')}. "
        f"With `--trim 0.01`, {_listed([entry['ks'] for entry in trimmed], '.4f')}",
        REFIT_PEOPLE,
        judge(
            np.allclose(distances, TABLE_S12_KS, atol=0.005) and min(p_values) > LEVEL,
            "within 0.005, and none rejected",
        ),
    )
