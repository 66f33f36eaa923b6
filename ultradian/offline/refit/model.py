"""A whole model: a mixture for each bin and for all cycles pooled, with goodness of fit and intervals."""

from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.cohort.parallel import Workers
from ultradian.offline.refit.family import Durations, Family, Likelihood, Method
from ultradian.offline.refit.human import ATOM_S, Human
from ultradian.offline.refit.rodent import Rodent
from ultradian.online.rem.mixtures import Mixture
from ultradian.online.rem.models import Phase, mixture_class, published
from ultradian.stream.codec import Array
from ultradian.stream.packets import Species

FEWEST_CYCLES = 40
_BATCH = 50

Entry = dict[str, Any]  # one mixture, as a model file has it


def family_of(species: str) -> Family:
    return Human() if species == "human" else Rodent()


def usual_likelihood(species: str, cycles: pd.DataFrame) -> Likelihood:
    """People scored in 30 s epochs are fitted as in the paper, so that the result can stand beside its own."""
    return "density" if species == "human" and (cycles.epoch_s == ATOM_S).all() else "interval"


def durations_of(cycles: pd.DataFrame, rem_pre_s: tuple[float, float | None] = (0, None)) -> Durations:
    """Of the cycles in one bin, or of all."""
    low_s, high_s = rem_pre_s
    own = cycles[cycles.rem_pre_s.between(low_s, high_s or np.inf, "left")]
    return Durations(own.nrem_s.to_numpy(float), own.epoch_s.to_numpy(float))


def params_of(entry: Entry) -> Array:
    return np.array([*entry["params"].values()])


def fit_model(
    species: Species,
    cycles: pd.DataFrame,
    phase: Phase,
    method: Method | None = None,
    bootstrap: int = 0,
    workers: Workers | None = None,
) -> dict[str, Any]:
    """`source` says whether a bin was `fitted`, or had too few cycles and is the `pooled` or the `published` one."""
    family = family_of(species)
    method = method or Method(usual_likelihood(species, cycles))
    published_bins = published(species, phase).bins

    def fit_bin(rem_pre_s: tuple[float, float | None], theirs: Mixture, pooled: Entry | None) -> Entry:
        durations = durations_of(cycles, rem_pre_s)
        if len(family.in_mixture(durations).nrem_s) >= FEWEST_CYCLES:
            return _entry(species, rem_pre_s, durations, family.fit(durations, method), "fitted")
        if pooled and pooled["source"] == "fitted":
            return _entry(species, rem_pre_s, durations, params_of(pooled), "pooled")
        params = np.array([getattr(theirs, name) for name in family.names])
        return _entry(species, rem_pre_s, durations, params, "published")

    pooled = fit_bin((0, None), published_bins[1].params, None)
    bins = [fit_bin(each.rem_pre_s, each.params, pooled) for each in published_bins]
    if bootstrap:
        fitted = [entry for entry in (pooled, *bins) if entry["source"] == "fitted"]
        _add_bootstrap(fitted, species, cycles, method, bootstrap, workers or Workers(1))
    return {
        "phase": phase,
        "likelihood": method.likelihood,
        "trim": method.trim,
        "epochs_s": sorted(set(cycles.epoch_s)),
        "pooled": pooled,
        "bins": bins,
    }


def _entry(
    species: Species, rem_pre_s: tuple[float, float | None], durations: Durations, params: Array, source: str
) -> Entry:
    family = family_of(species)
    named = dict(zip(family.names, params.tolist(), strict=True))
    count = len(durations.nrem_s)
    loglik, over = family.log_likelihood(params, durations)
    return {
        "rem_pre_s": list(rem_pre_s),
        "n": count,
        "source": source,
        "resolved": family.is_resolved(params, durations) if source == "fitted" else None,
        "threshold_s": mixture_class(species)(**named).threshold_s,
        "loglik": loglik if over else None,
        "bic": family.free * np.log(over) - 2 * loglik if over else None,
        "ks": family.ks(params, durations) if count else None,
        "ks_on_grid": family.ks_on_grid(params, durations) if count else None,
        "ks_p": None,
        "params": named,
        "intervals": None,
    }


def _add_bootstrap(
    entries: list[Entry], species: Species, cycles: pd.DataFrame, method: Method, count: int, workers: Workers
) -> None:
    """Fills `ks_p` and `intervals`."""
    batches = [range(first, min(count, first + _BATCH)) for first in range(0, count, _BATCH)]
    jobs = [
        (species, durations_of(cycles, entry["rem_pre_s"]), params_of(entry), method, seeds)
        for entry in entries
        for seeds in batches
    ]
    results = iter(workers.map(_resample, jobs, "Bootstrap"))
    for entry in entries:
        rows = np.concatenate([next(results) for _ in batches])
        entry["ks_p"] = (1 + (rows[:, 0] >= entry["ks_on_grid"]).sum()) / (1 + len(rows))
        limits = np.quantile(rows[:, 1:], [0.025, 0.975], axis=0).T.tolist()
        entry["intervals"] = dict(zip(entry["params"], limits, strict=True))


def _resample(species: str, durations: Durations, params: Array, method: Method, seeds: range) -> Array:
    """For each seed: the KS distance of a refitted sample from the model, then a refit to resampled cycles."""
    family = family_of(species)
    count = len(durations.nrem_s)
    rows = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        drawn = family.sample(params, durations.epoch_s, rng)
        distance = family.ks_on_grid(family.fit(drawn, method, params), drawn)
        resampled = durations.take(rng.integers(count, size=count))
        rows.append([distance, *family.fit(resampled, method, params)])
    return np.array(rows)


def bin_label(entry: Entry) -> str:
    low, high = entry["rem_pre_s"]
    return f"{low:g} to {high:g} s" if high else f"{low:g} s and up" if low else "pooled"


def describe_method(model: dict[str, Any]) -> str:
    """As in `epochs of 4 s, likelihood of intervals`."""
    epochs = " and ".join(f"{epoch_s:g}" for epoch_s in model["epochs_s"])
    likelihood = "intervals" if model["likelihood"] == "interval" else "the density"
    trimmed = f", without the least likely {100 * model['trim']:g}%" if model["trim"] else ""
    return f"epochs of {epochs} s, likelihood of {likelihood}{trimmed}"


def resolution_warning(model: dict[str, Any]) -> str | None:
    """What to tell of the bins that are not `resolved`."""
    labels = [bin_label(entry) for entry in (model["pooled"], *model["bins"]) if entry["resolved"] is False]
    if not labels:
        return None
    return (
        f"Most of a component lies within one epoch in these bins: {', '.join(labels)}. Its shape and the threshold "
        "are uncertain there. The epochs may be too long for the short cycles, or stray epochs may split REM bouts."
    )


def describe(model: dict[str, Any]) -> str:
    lines = []
    for entry in (model["pooled"], *model["bins"]):
        params = ", ".join(f"{name} {value:.4g}" for name, value in entry["params"].items())
        test = "" if entry["ks_p"] is None else f", KS p {entry['ks_p']:.3f}"
        note = test if entry["source"] == "fitted" else f" (too few cycles: this is the {entry['source']} model)"
        lines.append(f"{bin_label(entry):<14} n {entry['n']:<6}{params}{note}")
    return "\n".join(lines)
