"""What a model's stages do to REM bouts and to propensity, against the scorer's."""

from collections.abc import Iterable, Sequence

import numpy as np

from ultradian.online.dsp.sample_buffer import runs
from ultradian.online.pipeline import run_recording
from ultradian.online.settings import Settings
from ultradian.stream.codec import Array
from ultradian.stream.packets import EPOCH_S, Scored, Species
from ultradian.stream.stage_names import UNSCORED
from ultradian.updates import Propensity


def _nrem_s_and_p(species: Species, numbers: Array, stages: Sequence[str]) -> Array:
    names = [*stages, UNSCORED]
    epoch_s = EPOCH_S[species]
    packets = (Scored(i * epoch_s, epoch_s, names[number]) for i, number in enumerate(numbers.tolist()))
    batches = run_recording("", Settings(species=species, stages="given"), packets)
    return np.array([(u.nrem_s, u.p) for batch in batches for u in batch if isinstance(u, Propensity)], float).T


def rem_errors(species: Species, nights: Iterable[tuple[Array, Array]], stages: Sequence[str]) -> dict[str, float]:
    """Each night is the scorer's and the model's stages, as places in `stages`. A bout that overlaps none is wrong."""
    bouts = []
    delays = []
    nrem_errors = []
    p_errors = []
    rem = len(stages) - 1
    for truth, found in nights:
        theirs = runs(truth == rem)
        ours = runs(found == rem)
        hits = [np.flatnonzero(found[start:stop] == rem) for start, stop in theirs]
        false = sum(not (truth[start:stop] == rem).any() for start, stop in ours)
        bouts.append((len(theirs), len(ours), false, sum(not len(hit) for hit in hits)))
        delays += [hit[0] * EPOCH_S[species] for hit in hits if len(hit)]
        (their_n, their_p), (our_n, our_p) = (_nrem_s_and_p(species, numbers, stages) for numbers in (truth, found))
        nrem_errors.append(np.abs(our_n - their_n)[np.isfinite(their_p)])
        p_errors.append(np.abs(our_p - their_p)[np.isfinite(their_p)])
    nrem_error = np.concatenate(nrem_errors)
    p_error = np.concatenate(p_errors)
    names = ("scorer_bouts", "model_bouts", "false_bouts", "missed_bouts")
    return dict(zip(names, np.mean(bouts, 0).tolist(), strict=True)) | {
        "median_delay_s": float(np.median(delays)),
        "delay_90th_s": float(np.percentile(delays, 90)),
        "median_nrem_error_s": float(np.nanmedian(nrem_error)),
        "nrem_error_90th_s": float(np.nanpercentile(nrem_error, 90)),
        "median_p_error": float(np.nanmedian(p_error)),
        "share_with_p": float(np.isfinite(p_error).mean()),
    }
