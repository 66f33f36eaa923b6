"""Durations are whole epochs: finding the epoch, and fitting what the rounding leaves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ultradian import InputError
from ultradian.offline.hypnograms import Epochs
from ultradian.offline.refit.cycles import cycles_of_table
from ultradian.offline.refit.epoch_length import epoch_of_hypnogram, with_epoch_lengths
from ultradian.offline.refit.family import Durations, Method
from ultradian.offline.refit.human import Human
from ultradian.offline.refit.model import fit_model, resolution_warning
from ultradian.offline.refit.rodent import Rodent
from ultradian.online.rem.mixtures import RodentMixture
from ultradian.online.rem.models import published

CYCLES = 20_000


def rodent_cycles(truth, epoch_s, count=CYCLES, rng=None):
    """Without `rng` they are each component's evenly spaced quantiles, so any error is the fit's own."""
    shorts = round(truth.w1 * count)
    parts = []
    for size, mean, width in ((shorts, truth.mu1, truth.sigma1), (count - shorts, truth.mu2, truth.sigma2)):
        levels = rng.random(size) if rng else (np.arange(size) + 0.5) / size
        parts.append(np.exp(stats.norm.ppf(levels, mean, width)))
    epoch_s = np.resize(np.array(epoch_s, float), count)
    return Durations(np.maximum(np.round(np.concatenate(parts) / epoch_s), 1) * epoch_s, epoch_s)


def mixture_of(params):
    return RodentMixture(**dict(zip(Rodent.names, params, strict=True)))


def human_cycles(truth, epoch_s):
    """The short part is drawn by rejection: an exponential, kept with the chance 0.5 min / t."""
    rng = np.random.default_rng(0)
    proposed = 0.5 + rng.exponential(1 / truth.r, 20 * CYCLES)
    short = proposed[rng.random(len(proposed)) < 0.5 / proposed][:CYCLES]
    long = stats.truncnorm.rvs((0.5 - truth.mu) / truth.sigma, np.inf, truth.mu, truth.sigma, CYCLES, random_state=rng)
    minutes = np.where(rng.random(CYCLES) < truth.a, 0.5, np.where(rng.random(CYCLES) < truth.w, short, long))
    epoch_s = np.resize(np.array(epoch_s, float), CYCLES)
    return Durations(np.ceil(60 * minutes / epoch_s) * epoch_s, epoch_s)


@pytest.mark.parametrize("epoch_s", [4, 10, 30, (4, 10, 30)])
@pytest.mark.parametrize(("species", "number"), [("rat", 0), ("rat", 2), ("mouse", 1), ("mouse", 4)])
def test_rounded_rodent_cycles_give_their_parameters_back(species, number, epoch_s):
    truth = published(species).bins[number].params
    found = mixture_of(Rodent().fit(rodent_cycles(truth, epoch_s), Method()))
    # Most of a rat's short component lies within the first 30 s, where little of its shape is left to see.
    tolerance = 0.2 if (species, epoch_s) == ("rat", 30) else 0.02
    assert found.model_dump() == pytest.approx(truth.model_dump(), abs=tolerance)
    assert found.threshold_s == pytest.approx(truth.threshold_s, rel=tolerance)


@pytest.mark.parametrize("epoch_s", [4, 10, 30])
def test_no_random_draw_of_rats_collapses(epoch_s):
    truth = published("rat").bins[0].params
    rng = np.random.default_rng(0)
    for _ in range(4):
        cycles = rodent_cycles(truth, epoch_s, 2000, rng)
        params = Rodent().fit(cycles, Method())
        assert not Rodent().has_collapsed(params, cycles)
        assert truth.threshold_s / 2 < mixture_of(params).threshold_s < 2 * truth.threshold_s
        assert Rodent().is_resolved(params, cycles) == (epoch_s < 30)


@pytest.mark.parametrize("epoch_s", [4, 10, 30, (20, 30, 60)])
def test_rounded_human_cycles_give_their_parameters_back(epoch_s):
    truth = published("human").bins[1].params
    cycles = human_cycles(truth, epoch_s)
    params = Human().fit(cycles, Method())
    assert params == pytest.approx([*truth.model_dump().values()], rel=0.04)
    assert not Human().has_collapsed(params, cycles)


def test_the_papers_density_reads_rounded_cycles_too_low():
    rat = published("rat").bins[0].params
    assert mixture_of(Rodent().fit(rodent_cycles(rat, 4), Method("density"))).threshold_s < 0.8 * rat.threshold_s
    person = published("human").bins[1].params
    assert Human().fit(human_cycles(person, 30), Method("density"))[2] / person.r == pytest.approx(0.86, abs=0.03)


def test_the_ks_test_holds_its_level_in_long_epochs():
    truth = published("mouse").bins[1].params
    nrem_s, epoch_s = rodent_cycles(truth, 30, 1500, np.random.default_rng(0))
    cycles = pd.DataFrame({"rem_pre_s": 30, "nrem_s": nrem_s, "epoch_s": epoch_s})
    pooled = fit_model("mouse", cycles, "light", bootstrap=19)["pooled"]
    assert pooled["ks"] > 2 * pooled["ks_on_grid"]
    assert pooled["ks_p"] > 0.1


def test_cycles_that_truly_sit_on_one_epoch_are_told_of():
    nrem_s = np.r_[np.full(100, 4.0), 4 * np.random.default_rng(0).lognormal(4.5, 0.4, 200).round()]
    model = fit_model("rat", pd.DataFrame({"rem_pre_s": 8, "nrem_s": nrem_s, "epoch_s": 4}), "light")
    assert "pooled, 0 to 30 s" in resolution_warning(model)


def recording(name, epoch_s, count):
    epochs = np.random.default_rng(count).integers(1, 150, (2, count))
    return pd.DataFrame({"recording": name, "rem_pre_s": epochs[0] * epoch_s, "nrem_s": epochs[1] * epoch_s})


def epochs_by_recording(*recordings, **stated):
    cycles = with_epoch_lengths(pd.concat(recordings, ignore_index=True), **stated)
    return cycles.groupby("recording").epoch_s.unique().map(list).to_dict()


def test_each_recording_of_a_table_has_its_own_epoch():
    cut_short = recording("b", 4, 40)
    cut_short.loc[39, "nrem_s"] += 3
    one_cycle = pd.DataFrame({"recording": ["d"], "rem_pre_s": 60, "nrem_s": 180})
    found = epochs_by_recording(recording("a", 2.56, 20), cut_short, recording("c", 10, 20), one_cycle)
    assert found == {"a": [2.56], "b": [4], "c": [10], "d": [10]}
    assert epochs_by_recording(*(recording(n, 30, n) for n in (1, 2, 3))) == {1: [30], 2: [30], 3: [30]}
    unrounded = pd.DataFrame({"recording": "", "rem_pre_s": 8, "nrem_s": np.random.default_rng(0).uniform(1, 900, 99)})
    assert epochs_by_recording(unrounded) == {"": [1]}


def test_a_stated_epoch_is_used_and_checked(tmp_path):
    assert epochs_by_recording(recording("a", 8, 2), stated_s=4) == {"a": [4]}
    path = tmp_path / "c.csv"
    path.write_text("recording,rem_pre_s,nrem_s,wake_s,epoch_s\na,20,40,0,10\nb,20,40,0,\n")
    assert cycles_of_table(path, None, 4).epoch_s.tolist() == [10, 4]
    with pytest.raises(InputError, match=r"c\.csv: the cycles are not whole numbers of 30 s epochs"):
        cycles_of_table(path, None, 30)
    path.write_text("rem_pre_s,nrem_s,wake_s,epoch_s\n20,40,0,0\n")
    with pytest.raises(InputError, match=r"line 2.*epoch_s"):
        cycles_of_table(path, None, None)
    path.write_text("epoch,rem_pre_s,nrem_s,wake_s\n8031,20,44,0\n")
    assert cycles_of_table(path, None, None).epoch_s.tolist() == [4]


def test_a_hypnogram_written_finer_than_it_was_scored():
    runs = np.random.default_rng(0).integers(1, 40, 60)
    stages = np.repeat(np.resize(["W", "NREM", "REM"], len(runs)), runs)
    assert epoch_of_hypnogram(Epochs.even(stages, 4)) == 4
    assert epoch_of_hypnogram(Epochs.even(np.repeat(stages, 10), 1)) == 10
    assert epoch_of_hypnogram(Epochs.even(["W"] * 6 + ["NREM"] * 6 + ["REM"] * 12 + ["W"], 30)) == 30
