"""LIDS: Winnebeck et al. 2018. The paper's figures in the rows are from its text and its Tables S1 to S6."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
import pandas as pd

from scripts.reproduce.recordings import summaries
from scripts.reproduce.rows import Row, Section, Verdict, judge, needs, within
from ultradian.cli.inputs import Inputs
from ultradian.offline.analyses import lids
from ultradian.offline.analyses.lids import bouts
from ultradian.offline.analyses.lids.actogram import by_day
from ultradian.offline.analyses.lids.models import Models
from ultradian.offline.analyses.lids.rhythm import rayleigh
from ultradian.offline.analyses.section import Section as Analysis
from ultradian.offline.analyses.section import spearman
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.analyses.wording import p_is
from ultradian.offline.cohort.members import Member
from ultradian.offline.cohort.table import read_cohort

WEEKS = "analyze --cohort CONTROLS.csv --out OUT"
NIGHTS = "analyze --cohort ICHI14.csv --out OUT"
INTRODUCTION = """\
CONTROLS.csv has `subject`, `sex`, `age` and `activity` for the {people} healthy controls of Garcia-Ceja et al. 2018,
who wore an Actiwatch for weeks. ICHI14.csv has `subject`, `activity` and `hypnogram` for {nights} sleep-laboratory
nights of Borazio et al. 2014. The paper has 573 people, most with a Daqtometer, and 20 nights with polysomnography.
Brackets hold 95% intervals. Our effects hold at our sample's mean age, bout length and cycle, and where the paper's
model has an interaction, its effect is taken at the same means. Where a row scales the counts or trims the bouts, the
script does that."""
LEVEL = 0.05
DEVICE_RATIO = 60  # the paper found up to this much between its devices' counts
DAQTOMETER = "weeks of a Daqtometer, with bouts from the authors' program"


def estimate(effect: pd.Series, digits: int = 1) -> str:
    return f"{effect.estimate:+.{digits}f} [{effect.low:+.{digits}f}, {effect.high:+.{digits}f}]"


def judge_effect(effect: pd.Series, paper: float, why: str = "") -> Verdict:
    """An interval that holds both zero and the paper's effect decides nothing."""
    agrees = effect.p < LEVEL and effect.estimate * paper > 0
    if not agrees and effect.low <= paper <= effect.high:
        return needs("more people, since our interval holds both zero and the paper's effect")
    return judge(agrees, "the same sign, at p < 0.05", why=why)


def altered(people: Sequence[Summary], divisor: float = 1, trimmed_at: str = "") -> bouts.Bouts:
    """The bouts of a less sensitive device, or bouts whose `onset` or `offset` is moved to a still bin."""
    settings = people[0].settings
    quick = settings.model_copy(update={"lids_fit": settings.lids_fit.model_copy(update={"shuffles": 1})})
    changed = []
    for summary in people:
        counts = summary.bins["counts"]
        spans = summary.bouts
        if trimmed_at:
            still = {(first, stop): first + np.flatnonzero(counts[first:stop] == 0) for first, stop in spans}
            spans = [
                (own[0], stop) if trimmed_at == "onset" else (first, own[-1] + 1)
                for (first, stop), own in still.items()
                if len(own)
            ]
        bins = summary.bins | {"lids_raw": 100 / (counts / divisor + 1)}
        changed.append(msgspec.structs.replace(summary, bins=bins, bouts=spans, settings_json=quick.model_dump_json()))
    return bouts.find_bouts(changed)


def wave_amplitude(profiles: pd.DataFrame) -> float:
    """That of the 90 min wave in the mean profile's first four cycles, once its decline is taken off."""
    mean = profiles[profiles.minute < 4 * bouts.CYCLE_MIN].groupby("minute").lids.mean()
    residuals = mean - np.polyval(np.polyfit(mean.index, mean, 1), mean.index)
    return 2 * abs(np.mean(residuals * np.exp(2j * np.pi * mean.index / bouts.CYCLE_MIN)))


def rhythm_rows(people: Sequence[Summary], found: Analysis, plain: bouts.Bouts) -> Iterator[Row]:
    (sample,) = found.results["lids_sample"]
    real, shuffled = found.results["lids_against_shuffled"]
    days = [by_day(summary)[1]["lids"] for summary in people]
    by_hour = np.isfinite(np.vstack(days)).reshape(-1, 24, 6).sum((0, 2))
    at_night = np.r_[by_hour[22:], by_hour[:10]].sum() / by_hour.sum()
    ours = f"Drawn; {at_night:.0%} of the time in bouts is from 22:00 to 10:00"
    verdict = judge(at_night > 0.75, "over 75%")
    yield Row("Fig. 1A to D", "Actogram, with LIDS in the bouts", "Bouts at night", ours, WEEKS, verdict)

    on_clock = bouts.profiles(plain, is_normalised=False).groupby("minute").lids.mean().loc[:420]
    ours = f"Highest at {on_clock.idxmax():.0f} min ({on_clock.max():.0f}), and {on_clock.iloc[-1]:.0f} at 7 h"
    verdict = judge(on_clock.idxmax() <= 60, "highest within the first hour")
    yield Row("Fig. 1E", "Mean profile on the clock", "An early peak, then damped", ours, WEEKS, verdict)
    wave, control = (wave_amplitude(bouts.profiles(own)) for own in (plain, plain.control))
    ours = f"Amplitude {wave:.1f}; with bins shuffled, {control:.1f}"
    verdict = judge(wave > 2 * control, "over twice that of shuffled bins")
    yield Row("Fig. 1F", "Mean profile on each bout's period", "Oscillates", ours, WEEKS, verdict)

    ours = f"{real['median_period_min']:.0f}; with bins shuffled, {shuffled['median_period_min']:.0f}"
    verdict = judge(within(real["median_period_min"], 110, 0.1), "within 10%. So does the shuffled control")
    yield Row("Fig. 1G", "Median period (min)", "110", ours, WEEKS, verdict)
    theirs = "share_p_under_0.05"
    strict = "share_p_shuffle_under_0.05"
    ours = (
        f"{real[theirs]:.0%}; with bins shuffled, {shuffled[theirs]:.0%}. "
        f"By `p_shuffle`, {real[strict]:.0%} and {shuffled[strict]:.0%}"
    )
    verdict = judge(within(real[theirs], 0.91, 0.1), "within 10%. Only `p_shuffle` tells a rhythm from shuffled bins")
    yield Row("Methods", "Fits with p < 0.05", "91%", ours, WEEKS, verdict)
    wavelet = found.results["wavelet_against_cosine"]
    ours = f"r = {wavelet['r']:.2f}, n = {wavelet['n']}"
    verdict = judge(wavelet["r"] > 0 and wavelet["p"] < LEVEL, "positive, at p < 0.05")
    yield Row("Text", "Wavelet against cosine period", "r = 0.40", ours, WEEKS, verdict)

    ours = f"{sample['share_used']:.0%} of {sample['bouts_found']}; {sample['median_hours']:.1f} h"
    agrees = 0.49 <= sample["share_used"] <= 0.81 and within(sample["median_hours"], 7.3, 0.1)
    verdict = judge(agrees, "within its groups' 49 to 81%, and within 10%")
    yield Row("Table 1", "Bouts used; their median length", "63%; 7.3 h", ours, WEEKS, verdict)
    too_short = sample["share_too_short"] / (1 - sample["share_used"])
    verdict = judge(within(too_short, 0.79, 0.1), "within 10%")
    yield Row("Fig. S1", "Exclusions that are for being under 3 h", "79%", f"{too_short:.0%}", WEEKS, verdict)


def stage_rows(found: Analysis) -> Iterator[Row]:
    tables = found.tables
    pairs = pd.concat([tables["activity_stage_differences"], tables["lids_stage_differences"]])
    pairs = pairs.set_index(["measure", "stages"])
    asleep = [f"{stage} minus Wake" for stage in ("REM", "N1", "N2", "N3")]
    for source, measure, name in (("2A", "counts", "Activity"), ("2B", "smoothed_counts", "Smoothed activity")):
        against_wake = pairs.loc[measure].loc[asleep]
        ours = ", ".join(f"{value:+,.0f}" for value in against_wake.estimate)
        agrees = (against_wake.estimate < 0).all() and against_wake.p["N2 minus Wake"] < LEVEL
        verdict = judge(agrees, "all negative, and N2 at p < 0.05")
        result = f"{name} in REM, N1, N2 and N3, minus wake"
        yield Row(f"Fig. {source}, Table S1", result, "All lower", ours, NIGHTS, verdict)
    against_wake = pairs.loc["lids"].loc[asleep].estimate
    ours = ", ".join(f"{value:+.0f}" for value in against_wake)
    steps = pairs.loc["lids"].loc[["N2 minus N1", "N3 minus N2", "REM minus Wake"]]
    verdict = judge((steps.low > 0).all(), "N1 < N2 < N3 and wake < REM, each at p < 0.05")
    yield Row("Fig. 2C, Table S1", "LIDS, the same", "+23, +11, +29, +41", ours, NIGHTS, verdict)

    by_tenth = tables["lids_by_tenth"].query("nights >= 3")
    along = spearman(by_tenth.lids, by_tenth.depth)
    means = tables["lids_tenths"].pivot_table("lids", "subject", "tenth")
    middle = means[[4, 5, 6, 7]].mean(axis=1) - means[[1, 10]].mean(axis=1)
    ours = (
        f"Higher in tenths 4 to 7 than in 1 and 10 in {(middle > 0).sum()} of {len(middle)} people, by "
        f"{middle.mean():.0f}. Against depth, rho = {along['rho']:.2f}"
    )
    verdict = judge(middle.mean() > 2 * middle.sem(), "higher by over two standard errors")
    yield Row("Fig. 2D to F", "LIDS by tenth of the NREM-REM cycle", "Peaks within each cycle", ours, NIGHTS, verdict)
    verdict = needs("a wrist and EEG of the same night. Spindles, K-complexes and eye movements also need detectors")
    yield Row(
        "Fig. 2D to G", "LIDS against EEG bands and events", "rho 0.4 to 0.5 for delta and theta", "", "", verdict
    )
    (depth,) = found.results["lids_correlations"]
    ours = f"{depth['median_rho']:.2f}, {p_is(depth['p'])}"
    verdict = judge(depth["median_rho"] > 0 and depth["p"] < LEVEL, "positive, at p < 0.05")
    yield Row("Fig. 2G", "LIDS against stage, median rho of the nights", "0.4 to 0.5", ours, NIGHTS, verdict)
    verdict = judge(abs(depth["median_shuffled_rho"]) < 0.2, "within 0.2 of zero")
    yield Row(
        "Fig. S2B", "The same, with bins shuffled", "None", f"{depth['median_shuffled_rho']:.2f}", NIGHTS, verdict
    )
    yield Row(
        "Fig. S2A", "The same, on two nights", "Alike in 9 of 10", "", "", needs("two scored nights of each wrist")
    )
    yield Row("Fig. 2H", "Wrist against ankle LIDS", "Highly correlated", "", "", needs("an ankle beside a wrist"))
    effect = tables["lids_stage_models"].set_index("factor").loc["sleep_cycle"]
    verdict = judge_effect(effect, -1.57)
    yield Row("Table S2", "LIDS for each further NREM-REM cycle", "-1.6, p = 0.15", estimate(effect), NIGHTS, verdict)


def model_rows(found: Analysis, control: bouts.Bouts, less_sensitive: bouts.Bouts) -> Iterator[Row]:
    effects = found.tables["lids_models"].set_index(["measure", "factor"])
    cycles = found.tables["lids_cycles"]
    age_years = cycles.age_years.mean()
    hours = cycles.groupby("bout").hours.first().mean()
    scaled = Models.for_people(less_sensitive.used)
    scaled.decline(bouts.cycles(less_sensitive), "range")
    theirs, theirs_shuffled = (
        Models(list(scaled.covariates)).decline(own, "range", as_published=True)
        for own in (cycles, bouts.cycles(control))
    )
    shuffled = Models.for_people(control.used)
    shuffled.decline(bouts.cycles(control), "level")
    shuffled.decline(bouts.cycles(control), "range")
    shuffled.of_bouts(control.used, "period_min")
    of_control = shuffled.effects.set_index(["measure", "factor"])
    scaled_age = scaled.effects.set_index("factor").loc["age_years"]
    why = f"Our ages span {cycles.age_years.min():.0f} to {cycles.age_years.max():.0f}, and the paper's 8 to 92"
    effect = effects.loc["hours", "male"]
    verdict = judge(effect.high < 0, "negative, at p < 0.05")
    yield Row("Fig. 3A", "Bout length (h), male minus female", "Negative", estimate(effect), WEEKS, verdict)
    verdict = needs("children, adolescents, patients and shift workers. Given groups, `analyze` makes these tests")
    yield Row("Figs. 3, 4A to C, 4F, S1", "Differences between its six groups", "Several", "", "", verdict)
    for source, result, term, paper in (
        ("Fig. 4, Table S3", "Level for each cycle", ("level", "cycle"), -6.22 + 0.06 * age_years + 0.15 * hours),
        ("Fig. 4D, Table S3", "Level, male minus female", ("level", "male"), -2.85),
        ("Fig. 4E, Table S3", "Level for each cycle and year of age", ("level", "cycle:age_years"), 0.06),
        ("Table S3", "Level for each cycle and hour of bout", ("level", "cycle:each_hour"), 0.15),
        ("Fig. 5A, Table S4", "Range for each cycle", ("range", "cycle"), -1.85 + 0.02 * age_years + 0.002 * hours),
        ("Fig. 5A, Table S4", "Range for each year of age", ("range", "age_years"), -0.29 + 0.02 * cycles.cycle.mean()),
        ("Fig. 5A, Table S4", "Range for each cycle and year of age", ("range", "cycle:age_years"), 0.02),
        ("Fig. 5B, Table S5", "Period (min) for each hour of bout", ("period_min", "each_hour"), 1.79),
        ("Table S6", "Onset phase (degrees) for each hour of bout", ("onset_phase_deg", "each_hour"), -3.39),
    ):
        effect = effects.loc[term]
        ours = estimate(effect, 2)
        if term[1] == "cycle" or term[0] == "period_min":
            ours += f"; with bins shuffled, {estimate(of_control.loc[term], 2)}"
        if term == ("range", "age_years"):
            ours += f"; with counts divided by {DEVICE_RATIO}, {estimate(scaled_age, 2)}"
        verdict = judge_effect(effect, paper, why if term == ("range", "age_years") else "")
        if term == ("range", "cycle") and theirs and theirs_shuffled:
            real, control_effect = (pd.Series(fit.test({"cycle": 1})) for fit in (theirs, theirs_shuffled))
            ours += f". By the authors' model, {estimate(real, 2)}; shuffled, {estimate(control_effect, 2)}"
            reason = (
                "We compare cycles within a bout. Across bouts, late cycles come from short periods, whose range is "
                "narrower. Compare each with its shuffled control"
            )
            verdict = judge(effect.high < 0, "negative, at p < 0.05", theirs_agrees=real.high < 0, why=reason)
        yield Row(source, result, f"{paper:+.2f}", ours, WEEKS, verdict)


def phase_rows(people: Sequence[Summary], found: Analysis, less_sensitive: bouts.Bouts) -> Iterator[Row]:
    papers = {"onset": ("Fig. 5C", "rho 0.52, at 0 to 80°"), "offset": ("Fig. 5D", "rho 0.20, at 40 to 100°")}
    for phase in found.results["lids_phases"]:
        source, paper = papers[phase["phase"]]
        ours = f"rho {phase['rho']:.2f} at {phase['mean_deg']:.0f}°, {p_is(phase['p'])}"
        trimmed = "from the first still bin" if phase["phase"] == "onset" else "to the last still bin"
        variants = {
            f"with counts divided by {DEVICE_RATIO}": less_sensitive,
            trimmed: altered(people, trimmed_at=phase["phase"]),
        }
        for words, own in variants.items():
            other = rayleigh(own.used[f"{phase['phase']}_phase_deg"].to_numpy())
            ours += f"; {words}, {other['rho']:.2f} at {other['mean_deg']:.0f}°"
        verdict = needs(f"{DAQTOMETER}. Phase depends on the device and on where a bout begins and ends")
        yield Row(source, f"Phase at sleep {phase['phase']}", paper, ours, WEEKS, verdict)


def section(data: Path) -> Section:
    wrist = data / "wrist"
    in_utc = Inputs(timezone="UTC")
    # The table of people names no files, so each row takes the file of its subject's name.
    table = pd.read_csv(wrist / "depresjon_people.csv")
    table["activity"] = [(wrist / f"depresjon/{subject}.csv.gz").absolute() for subject in table.subject]
    with TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "controls.csv", index=False)
        people = summaries(*read_cohort(Path(folder) / "controls.csv", in_utc))
    paths = sorted((wrist / "ichi14").glob("*.csv"))
    nights = summaries(*(Member(path.stem, "", replace(in_utc, activity=path, hypnogram=path)) for path in paths))
    weeks = lids.analyse(people)
    plain = altered(people)
    less_sensitive = altered(people, DEVICE_RATIO)
    rows = [
        *rhythm_rows(people, weeks, plain),
        *stage_rows(lids.analyse(nights)),
        *model_rows(weeks, plain.control, less_sensitive),
        *phase_rows(people, weeks, less_sensitive),
    ]
    return Section("LIDS: Winnebeck et al. 2018", INTRODUCTION.format(people=len(people), nights=len(nights)), rows)
