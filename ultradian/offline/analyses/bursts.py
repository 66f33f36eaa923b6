"""Theta and delta bursts: duration laws, scaling, quiet times, memory and coupling (Lombardi et al. 2020)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special, stats

from ultradian.offline.analyses import burst_tools as tools
from ultradian.offline.analyses.section import Section, spearman
from ultradian.offline.analyses.summary import WINDOWS_S, Summary
from ultradian.offline.analyses.wording import counted, number, percent
from ultradian.offline.figures import figure
from ultradian.offline.reference.bursts import find_bursts, fluctuations, lengths_of, pairs_of, statistics
from ultradian.stream.codec import Array

TITLE = "Theta and delta bursts"
WORDS = {
    "burst_statistics": "Each recording",
    "pooled": "All recordings together",
    "bursts_light_and_dark": "Light and dark",
    "log_binned": "Fits to the log-binned densities",
    "shuffled": "With the windows shuffled",
    "burst_scaling": "Other thresholds (Th) and window lengths (w)",
    "collapse_ks": "Scaling collapse: the largest KS distance, where 0 is perfect",
    "quiet_time_gamma": "Generalised gamma fit to the quiet times",
    "burst_conditionals": "Durations after a long and after a short burst of the same rhythm",
    "rank_pairing": "The rank-pairing model",
    "theta_share": "Theta leads (%)",
    "good_windows": "Clean windows",
    "n_theta": "Theta bursts",
    "n_delta": "Delta bursts",
    "alpha": "Theta power-law exponent",
    "weibull_shape": "Delta Weibull shape",
    "weibull_scale_s": "Delta Weibull scale (s)",
    "dfa_theta": "DFA of theta durations",
    "dfa_delta": "DFA of delta durations",
    "coupling": "Theta-delta coupling",
    "setting": "Setting",
    "theta_over_threshold": "Theta, over thresholds",
    "delta_over_threshold": "Delta, over thresholds",
    "theta_over_window": "Theta, over windows",
    "delta_over_window": "Delta, over windows",
    "b": "Scale b",
    "v": "Exponent v",
    "quiet_time_gamma.p": "Exponent of the tail",
    "rhythm": "Rhythm",
    "long_is_over_s": "Long is over (s)",
    "mean_after_long_s": "Mean after a long one (s)",
    "mean_after_short_s": "Mean after a short one (s)",
    "surrogate_mean": "Shuffled, mean",
    "surrogate_sd": "Shuffled, SD",
    "spread": "Spread of ranks",
    **{
        f"coarse_grained_ks.{model} model, {rhythm}": f"KS distance of {rhythm}, {model} model"
        for model in ("coupled", "uncoupled")
        for rhythm in ("theta", "delta")
    },
}
RHYTHMS = ("theta", "delta")
_THRESHOLDS = (1.0, 1.25, 1.5, 2.0)
_QUIET_THRESHOLDS = (0, 1, 2)
_COARSE_WINDOWS = 5
_FEWEST_BURSTS_DRAWN = 20
_FEWEST_LENGTHS_DRAWN = 3
Series = dict[str, Array]


def _joined(parts: Sequence[Array]) -> Array:
    """With a bad window after each, so that no burst runs from one recording into the next."""
    return np.concatenate([np.append(part, np.nan) for part in parts])


def _shuffled(ratios: Array, rng: np.random.Generator) -> Array:
    result = ratios.copy()
    good = np.isfinite(ratios)
    result[good] = rng.permutation(ratios[good])
    return result


def _plot_densities(ax: Any, series: Series, unit: float | None, title: str, label: str, fewest: int = 1) -> None:
    """`unit` is the length of a window, or None to divide each series by its mean.

    The panel stays empty unless `fewest` of the series have enough bursts to draw.
    """
    densities = {name: tools.log_density(own) for name, own in series.items() if len(own) >= _FEWEST_BURSTS_DRAWN}
    densities = {name: density for name, density in densities.items() if len(density) >= _FEWEST_LENGTHS_DRAWN}
    if len(densities) < fewest:
        return
    for (name, density), marker in zip(densities.items(), "os^vDP", strict=False):
        by = unit or 1 / series[name].mean()
        style = {"marker": marker, "ms": 3, "lw": 0.8, "label": f"{name}, n = {len(series[name]):,}"}
        ax.errorbar(density.length * by, density.density / by, density.error / by, **style)
    ax.set(xscale="log", yscale="log", title=title, xlabel=label, ylabel="Probability density" + " (1/s)" * bool(unit))


class _Bursts:
    def __init__(self, summaries: Sequence[Summary]) -> None:
        self.section = Section("bursts", TITLE, WORDS)
        self.summaries = summaries
        self.s = summaries[0].settings
        self.w = self.s.windows.length_s
        self.rng = np.random.default_rng(0)
        self.ratios = [x.ratios[f"{self.w:g}"] for x in summaries]
        self.bursts = find_bursts(_joined(self.ratios), self.s.ratio.threshold)
        self.lengths = {rhythm: lengths_of(self.bursts, rhythm) for rhythm in RHYTHMS}

    def describe(self, ratios: Array) -> dict[str, float]:
        good = ratios[np.isfinite(ratios)]
        share = {"theta_share": float(np.mean(good > 1)) if len(good) else np.nan, "good_windows": len(good)}
        return share | statistics(find_bursts(ratios, self.s.ratio.threshold), self.s)

    def recordings(self) -> None:
        tables = []
        rows = []
        phases = []
        for x, ratios in zip(self.summaries, self.ratios, strict=True):
            found = find_bursts(ratios, self.s.ratio.threshold)
            times = {"start": x.eeg_origin_s + found["first"] * self.w, "duration_s": found.length * self.w}
            tables.append(found[["rhythm", "censored"]].assign(subject=x.subject, **times))
            rows.append({"subject": x.subject, **self.describe(ratios)})
            phases.append(x.phases(x.eeg_origin_s + self.w * np.arange(len(ratios))))
        self.section.tables["bursts"] = pd.concat(tables)
        self.section.metrics = pd.DataFrame(rows)
        self.section.show("burst_statistics", self.section.metrics)
        self.section.results["pooled"] = self.pooled = self.describe(_joined(self.ratios))
        if len(self.summaries) == 1:
            self.section.off_page.add("pooled")
        if len({phase for own in phases for phase in set(own)}) > 1:
            masked = {
                name: _joined([np.where(p == name, r, np.nan) for p, r in zip(phases, self.ratios, strict=True)])
                for name in ("light", "dark")
            }
            self.section.show(
                "bursts_light_and_dark", pd.DataFrame({"phase": name, **self.describe(r)} for name, r in masked.items())
            )
            by_phase = {name: find_bursts(r, self.s.ratio.threshold) for name, r in masked.items()}
            if min(map(len, self.lengths.values())) >= tools.FEWEST:
                caption = "Durations in light and in dark."
                self.section.figures.append((caption, lambda: self.compare(by_phase, self.w)))
        elif self.s.species != "human":
            self.section.notes.append(
                "Light and dark are not compared: that needs a light schedule, and both phases in the data."
            )

    def finding(self) -> str:
        fit = self.pooled
        if not fit["good_windows"]:
            return "No window of the EEG is clean, so there are no bursts."
        text = f"Theta is stronger than delta in {percent(fit['theta_share'])} of the clean windows. "
        text += f"There are {counted(int(fit['n_theta']), 'whole theta burst')} and {fit['n_delta']:,} of delta"
        fits = [
            f"{words} {number(fit[key])}"
            for key, words in (
                ("alpha", "theta durations have a power-law exponent of"),
                ("weibull_shape", "delta durations have a Weibull shape of"),
            )
            if np.isfinite(fit[key])
        ]
        text += f": {', and '.join(fits) or 'too few to fit their durations'}."
        if np.isfinite(fit["alpha"]) and len(set(self.lengths["theta"])) < _FEWEST_LENGTHS_DRAWN:
            longest_s = self.lengths["theta"].max() * self.w
            text += f" That exponent means little, since no theta burst outlasts {longest_s:g} s."
        return text

    def compare(self, bursts: dict[str, pd.DataFrame], window_s: float) -> Figure:
        fig, axes = figure(2)
        for ax, rhythm in zip(axes, RHYTHMS, strict=True):
            _plot_densities(
                ax,
                {name: lengths_of(b, rhythm) for name, b in bursts.items()},
                window_s,
                f"{rhythm.title()} bursts",
                "Duration (s)",
            )
        return fig

    def laws(self) -> None:
        surrogate = find_bursts(_joined([_shuffled(r, self.rng) for r in self.ratios]), self.s.ratio.threshold)
        densities = {rhythm: tools.log_density(lengths) for rhythm, lengths in self.lengths.items()}
        tidy = pd.concat(
            d.assign(rhythm=r, duration_s=d.length * self.w, density=d.density / self.w, error=d.error / self.w)
            for r, d in densities.items()
        )
        self.section.tables["burst_densities"] = tidy.drop(columns="length")
        self.section.results["log_binned"] = {
            "alpha": tools.binned_exponent(densities["theta"]),
            "weibull_shape": tools.binned_weibull_shape(densities["delta"]),
        }
        self.section.results["shuffled"] = statistics(surrogate, self.s)

        def draw() -> Figure:
            fig = self.compare({"data": self.bursts, "shuffled windows": surrogate}, self.w)
            empty = [ax for ax in fig.axes if not ax.has_data()]
            fit = self.pooled
            n = [np.unique(np.geomspace(1, lengths.max(), 40).round()) for lengths in self.lengths.values()]
            fig.axes[0].plot(
                n[0] * self.w,
                n[0] ** -fit["alpha"] / special.zeta(fit["alpha"]) / self.w,
                "k--",
                lw=1,
                label=f"power law, {fit['alpha']:.2f}",
            )
            mass = -np.diff(
                stats.weibull_min.sf(
                    [(n[1] - 1) * self.w, n[1] * self.w], fit["weibull_shape"], scale=fit["weibull_scale_s"]
                ),
                axis=0,
            )[0]
            fig.axes[1].plot(
                n[1] * self.w, mass / self.w, "k--", lw=1, label=f"Weibull, shape {fit['weibull_shape']:.2f}"
            )
            for ax in empty:
                ax.remove()
            return fig

        self.section.figures.append(
            ("Log-binned duration densities, with maximum-likelihood fits and shuffled surrogates.", draw)
        )

    def scaling(self) -> None:
        sweeps = {
            "threshold": {f"Th = {th:g}": find_bursts(_joined(self.ratios), th) for th in _THRESHOLDS},
            "window": {
                f"w = {w:g} s": find_bursts(
                    _joined([x.ratios[f"{w:g}"] for x in self.summaries]), self.s.ratio.threshold
                )
                for w in WINDOWS_S
            },
        }
        keys = ("n_theta", "n_delta", "alpha", "weibull_shape")
        fits = ((name, statistics(bursts, self.s)) for sweep in sweeps.values() for name, bursts in sweep.items())
        self.section.show(
            "burst_scaling", pd.DataFrame({"setting": name, **{key: fit[key] for key in keys}} for name, fit in fits)
        )
        panels = {
            (over, r): {name: lengths_of(b, r) for name, b in sweep.items()}
            for over, sweep in sweeps.items()
            for r in RHYTHMS
        }
        self.section.results["collapse_ks"] = {
            f"{r}_over_{over}": tools.collapse_distance([*series.values()]) for (over, r), series in panels.items()
        }

        def draw() -> Figure:
            fig, axes = figure(4, 4)
            for ax, ((over, rhythm), series) in zip(axes, panels.items(), strict=True):
                _plot_densities(ax, series, None, f"{rhythm.title()}, by {over}", "Duration / mean", fewest=2)
            return fig

        self.section.figures.append(
            ("Scaling collapse: durations divided by their mean, for each threshold (Th) and window length (w).", draw)
        )

    def memory(self) -> None:
        quiet = {f"theta bursts over {n * self.w:g} s": tools.quiet_times(self.bursts, n) for n in _QUIET_THRESHOLDS}
        scaled = [times / times.mean() for times in quiet.values() if len(times) >= tools.FEWEST]
        gamma = self.section.results["quiet_time_gamma"] = tools.generalised_gamma(np.concatenate([[], *scaled]))
        conditional = {}
        tests = []
        for rhythm, lengths in self.lengths.items():
            border = np.quantile(lengths, 0.75)
            after_long = lengths[1:][lengths[:-1] > border]
            after_short = lengths[1:][lengths[:-1] <= border]
            conditional[rhythm] = {"all": lengths, f"after one over {border * self.w:g} s": after_long}
            if len(after_long) > 4:
                means = {
                    "mean_after_long_s": after_long.mean() * self.w,
                    "mean_after_short_s": after_short.mean() * self.w,
                }
                tests.append(
                    {
                        "rhythm": rhythm,
                        "long_is_over_s": border * self.w,
                        **means,
                        "p": stats.mannwhitneyu(after_long, after_short).pvalue,
                    }
                )
        self.section.show("burst_conditionals", pd.DataFrame(tests))

        def draw() -> Figure:
            fig, axes = figure(4, 4)
            _plot_densities(axes[0], quiet, None, "Quiet times", "Quiet time / mean")
            seen = np.concatenate([[1.0], *scaled])
            x = np.geomspace(seen.min(), seen.max(), 50)
            if axes[0].has_data():
                fitted = stats.gengamma.pdf(x, gamma["v"] / gamma["p"], gamma["p"], scale=gamma["b"])
                axes[0].plot(x, fitted, "k--", lw=1, label="generalised gamma")
            for ax, (rhythm, series) in zip(axes[1:], conditional.items(), strict=False):
                _plot_densities(ax, series, self.w, f"{rhythm.title()}, given the one before", "Duration (s)", fewest=2)
                sizes, found = fluctuations(self.lengths[rhythm], self.s.burst_stats.dfa_smallest_box)
                axes[3].loglog(
                    sizes, found / found[:1], marker="o", ms=3, label=f"{rhythm}, {self.pooled[f'dfa_{rhythm}']:.2f}"
                )
            axes[3].set(title="DFA of durations", xlabel="Bursts in a box", ylabel="Relative fluctuation")
            return fig

        self.section.figures.append(
            ("Quiet times between theta bursts, conditional densities, and long-range correlation.", draw)
        )

    def coupling(self) -> None:
        theta, delta = pairs_of(self.bursts)
        observed = spearman(theta, delta)
        ranks = stats.rankdata([theta, delta], axis=1)
        if not np.isfinite(observed["rho"]):
            return
        surrogates = [np.corrcoef(ranks[0], self.rng.permutation(ranks[1]))[0, 1] for _ in range(200)]
        self.section.results["coupling"] = observed | {
            "surrogate_mean": np.mean(surrogates),
            "surrogate_sd": np.std(surrogates),
        }
        trials = {
            spread: tools.rank_pairing(self.lengths["theta"], self.lengths["delta"], spread, self.rng)
            for spread in (None, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 1.0)
        }
        rhos = {spread: spearman(made[::2], made[1::2])["rho"] for spread, made in trials.items()}
        best = min(list(rhos)[1:], key=lambda spread: abs(rhos[spread] - observed["rho"]))
        signs = {
            name: np.repeat(np.resize([1.0, 0.0], len(trials[key])), trials[key])
            for name, key in (("coupled model", best), ("uncoupled model", None))
        }
        signs = {"data": np.where(np.isnan(joined := _joined(self.ratios)), np.nan, joined > 1)} | signs
        coarse = {
            name: find_bursts(tools.coarse_grained(is_theta, _COARSE_WINDOWS), 1.0) for name, is_theta in signs.items()
        }
        distances = {
            f"{name}, {rhythm}": stats.ks_2samp(ours, theirs, method="asymp").statistic
            for name in list(coarse)[1:]
            for rhythm in RHYTHMS
            if len(ours := lengths_of(coarse["data"], rhythm)) > 1
            and len(theirs := lengths_of(coarse[name], rhythm)) > 1
        }
        self.section.results["rank_pairing"] = {"spread": best, "rho": rhos[best], "coarse_grained_ks": distances}
        caption = (
            f"Bursts after a majority vote over {_COARSE_WINDOWS} windows, "
            "and the rank-pairing model with and without the data's coupling."
        )
        if distances:
            self.section.figures.append((caption, lambda: self.compare(coarse, self.w * _COARSE_WINDOWS)))


def analyse(summaries: Sequence[Summary]) -> Section:
    work = _Bursts(summaries)
    work.recordings()
    work.section.finding = work.finding()
    if work.s.species != "rat":
        work.section.notes.append(
            "These laws were shown in rats." + " Theta rarely leads in a person." * (work.s.species == "human")
        )
    if min(map(len, work.lengths.values())) < tools.FEWEST:
        work.section.notes.append(
            f"The distributions need {tools.FEWEST} uncensored bursts of each rhythm, and there are fewer."
        )
    else:
        work.section.notes.append(
            f"A density is drawn only from {_FEWEST_BURSTS_DRAWN} bursts of {_FEWEST_LENGTHS_DRAWN} lengths, or more."
        )
        for step in (work.laws, work.scaling, work.memory, work.coupling):
            step()
    return work.section
