"""A whole model: a mixture for each bin and for all cycles pooled, with goodness of fit and intervals."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from ultradian.offline.cohort.parallel import Workers
from ultradian.offline.refit import human, rodent
from ultradian.online.rem.models import Phase, mixture_class, published
from ultradian.stream.codec import Array
from ultradian.stream.packets import Species

log = logging.getLogger(__name__)

FEWEST_CYCLES = 40
_BATCH = 50


def family(species: str) -> Any:
    return human if species == "human" else rodent


def _resample(species: str, nrem_s: Array, p: Array, seeds: range) -> Array:
    """For each seed: the KS distance of a refitted sample from the model, then a refit to resampled cycles."""
    law = family(species)
    rows = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        drawn = law.sample(p, len(nrem_s), rng)
        rows.append([law.ks(law.fit(drawn, p), drawn), *law.fit(rng.choice(nrem_s, len(nrem_s)), p)])
    return np.array(rows)


def _entry(species: Species, nrem_s: Array, p: Array, source: str) -> dict[str, Any]:
    law = family(species)
    params = dict(zip(law.NAMES, p.tolist(), strict=True))
    loglik, over = law.log_likelihood(p, nrem_s)
    return {
        "n": len(nrem_s),
        "source": source,
        "threshold_s": mixture_class(species)(**params).threshold_s,
        "loglik": loglik if over else None,
        "bic": law.FREE * np.log(over) - 2 * loglik if over else None,
        "ks": law.ks(p, nrem_s) if len(nrem_s) else None,
        "ks_p": None,
        "params": params,
        "intervals": None,
    }


def fit_model(
    species: Species, cycles: pd.DataFrame, phase: Phase, bootstrap: int = 0, workers: Workers | None = None
) -> dict[str, Any]:
    """`source` says whether a bin was `fitted`, or had too few cycles and is the `pooled` or the `published` one."""
    law = family(species)
    theirs = published(species, phase)
    every = cycles.nrem_s.to_numpy()

    def enough(nrem_s: Array) -> bool:
        return bool(((nrem_s > 30).sum() if species == "human" else len(nrem_s)) >= FEWEST_CYCLES)

    def as_published(mixture: Any) -> Array:
        return np.array([getattr(mixture, name) for name in law.NAMES])

    pooled = law.fit(every) if enough(every) else None
    entries: list[tuple[Array, dict[str, Any]]] = [
        (
            every,
            {"rem_pre_s": [0, None]}
            | _entry(
                species,
                every,
                *((as_published(theirs.bins[1].params), "published") if pooled is None else (pooled, "fitted")),
            ),
        )
    ]
    for item in theirs.bins:
        low, high = item.rem_pre_s
        own = every[(cycles.rem_pre_s >= low) & (cycles.rem_pre_s < (high or np.inf))]
        fallback = (as_published(item.params), "published") if pooled is None else (pooled, "pooled")
        entries.append(
            (
                own,
                {"rem_pre_s": [low, high]}
                | _entry(species, own, *((law.fit(own), "fitted") if enough(own) else fallback)),
            )
        )
    fitted = [(own, entry) for own, entry in entries if entry["source"] == "fitted" and bootstrap]
    batches = [range(first, min(bootstrap, first + _BATCH)) for first in range(0, bootstrap, _BATCH)]
    jobs = [(species, own, np.array([*entry["params"].values()]), seeds) for own, entry in fitted for seeds in batches]
    results = (workers or Workers(1)).map(_resample, jobs, "Bootstrap")
    for number, (_, entry) in enumerate(fitted):
        rows = np.concatenate(results[number * len(batches) : (number + 1) * len(batches)])
        entry["ks_p"] = (1 + (rows[:, 0] >= entry["ks"]).sum()) / (1 + len(rows))
        entry["intervals"] = dict(
            zip(law.NAMES, np.quantile(rows[:, 1:], [0.025, 0.975], axis=0).T.tolist(), strict=True)
        )
    return {"phase": phase, "pooled": entries[0][1], "bins": [entry for _, entry in entries[1:]]}


def bin_label(entry: dict[str, Any]) -> str:
    low, high = entry["rem_pre_s"]
    return f"{low:g} to {high:g} s" if high else f"{low:g} s and up" if low else "pooled"


def describe(model: dict[str, Any]) -> str:
    lines = []
    for entry in (model["pooled"], *model["bins"]):
        params = ", ".join(f"{name} {value:.4g}" for name, value in entry["params"].items())
        test = "" if entry["ks_p"] is None else f", KS p {entry['ks_p']:.3f}"
        note = test if entry["source"] == "fitted" else f" (too few cycles: this is the {entry['source']} model)"
        lines.append(f"{bin_label(entry):<14} n {entry['n']:<6}{params}{note}")
    return "\n".join(lines)
