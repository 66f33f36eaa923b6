"""The arithmetic of the hidden Markov model, compiled because many animals may end an epoch in the same instant.

Where the work is the same for every epoch, time is an array's last axis, so that it runs on vector instructions.
A round of expectation-maximisation calls them in this order:

============================  ======================================================================================
`whiten`                      Turns the features into rows that are uncorrelated and of unit variance in each state.
                              The first `n_bands` rows are the EEG's, and the last two the EMG's
`likelihoods`                 How well each epoch fits each state
`forward`, `smooth`           Each state's probability given the past, and then given all epochs
`replace_long_runs`           Overlong REM becomes wake
`add_up`, `likeliest`         Each state's weighted sums, and the hypnogram
`add_observations`, `solve`   The likeliest means, given those sums and the prior
`gain_in_fit`                 How much likelier the epochs are with those means
============================  ======================================================================================

A new epoch's stage needs only the first three, which `follow` joins.
"""

import math

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array

CONTINUES = -1  # the entry of an epoch that follows the one before it at once
DEGREES_OF_FREEDOM = 12  # of Student's t, whose heavy tails keep an artefact from deciding much
WEIGHT_FOR_STATE = 0.9  # neighbouring epochs are alike, so each counts as less than one observation

# Repeated here, since a kernel may use no constant of another file, and loops of a fixed length are much quicker.
N_STATES = 8
N_BANDS = 8
N_FEATURES = 10

_EEG = 0  # the two signals, which are taken as independent in each state
_EMG = 1
_TINY = 1e-100


@kernel
def _rows_of(signal: int, n_bands: int) -> tuple[int, int]:
    """The first of a signal's whitened rows, and their number."""
    if signal == _EEG:
        return 0, n_bands
    return N_BANDS, N_FEATURES - N_BANDS


@kernel
def _multiply_by_power(product: Array, base: Array, quarters: int) -> None:
    """Multiply by `base` to the power of `quarters` / 4. That is ten times quicker by roots than by logarithms."""
    for _ in range(quarters // 4):
        for i in range(len(product)):
            product[i] *= base[i]
    if quarters % 4 >= 2:
        for i in range(len(product)):
            product[i] *= math.sqrt(base[i])
    if quarters % 2:
        for i in range(len(product)):
            product[i] *= math.sqrt(math.sqrt(base[i]))


@kernel
def whiten(features: Array, whitener: Array, column: Array, values: Array, has_emg: Array) -> None:
    """Add `whitener` times `features`, as (epoch, feature), to `values`, as (row, epoch). NaN counts as 0.

    `column` is room for one feature of every epoch.
    """
    for feature in range(N_FEATURES):
        for epoch in range(len(features)):
            column[epoch] = 0.0 if math.isnan(features[epoch, feature]) else features[epoch, feature]
        for row in range(N_FEATURES):
            factor = whitener[row, feature]
            if factor != 0:
                for epoch in range(len(features)):
                    values[row, epoch] += factor * column[epoch]
    for epoch in range(len(features)):
        has_emg[epoch] = 0.0 if math.isnan(features[epoch, N_FEATURES - 1]) else 1.0


@kernel
def likelihoods(
    values: Array, has_emg: Array, whitener: Array, n_bands: int, means: Array, out: Array, closeness: Array
) -> None:
    """Student's t likelihood of each epoch in each state into `out`, as (state, epoch).

    `closeness`, as (EEG or EMG, state, epoch), gets 1 / (1 + d² / degrees of freedom), where d is the distance from
    the state's mean. The likelihood is that to the power of half of (degrees of freedom + rows), rounded to quarters.
    """
    n_epochs = len(has_emg)
    for state in range(N_STATES):
        likelihood = out[state]
        for epoch in range(n_epochs):
            likelihood[epoch] = 1.0
        for signal in (_EEG, _EMG):
            first_row, n_rows = _rows_of(signal, n_bands)
            close = closeness[signal, state]
            for epoch in range(n_epochs):
                close[epoch] = DEGREES_OF_FREEDOM
            for row in range(first_row, first_row + n_rows):
                centre = 0.0
                for feature in range(N_FEATURES):
                    centre += whitener[row, feature] * means[state, feature]
                for epoch in range(n_epochs):
                    close[epoch] += (values[row, epoch] - centre) * (values[row, epoch] - centre)
            for epoch in range(n_epochs):
                is_observed = signal == _EEG or has_emg[epoch] > 0
                close[epoch] = DEGREES_OF_FREEDOM / close[epoch] if is_observed else 1.0

            quarters = int(2 * WEIGHT_FOR_STATE * (DEGREES_OF_FREEDOM + n_rows) + 0.5)
            _multiply_by_power(likelihood, close, quarters)


@kernel
def forward(
    belief: Array, transitions: Array, entries: Array, belief_at_entry: Array, states: Array, expected: Array
) -> float:
    """The forward algorithm from `belief`, which it moves to the last epoch. Returns the log likelihood of all epochs.

    The likelihoods in `states` become probabilities given the past. `expected` gets those before the epoch was seen.
    """
    log_likelihood = 0.0
    product = 1.0  # of the likelihoods that are not yet in the logarithm
    for epoch in range(len(entries)):
        total = 0.0
        for state in range(N_STATES):
            chance = 0.0
            if entries[epoch] == CONTINUES:
                for earlier in range(N_STATES):
                    chance += belief[earlier] * transitions[earlier, state]
            else:
                chance = belief_at_entry[entries[epoch], state]
            expected[state, epoch] = chance
            states[state, epoch] *= chance
            total += states[state, epoch]
        scale = 1 / total
        for state in range(N_STATES):
            belief[state] = states[state, epoch] * scale
            states[state, epoch] = belief[state]
        product *= total
        if product < _TINY:
            log_likelihood += math.log(product)
            product = 1.0
    return log_likelihood + math.log(product)


@kernel
def follow(features: Array, whitener: Array, n_bands: int, means: Array, transitions: Array, belief: Array) -> float:
    """`forward` from the `features` of one epoch that follows the last at once.

    It makes its own arrays, since that would take its caller longer than all the arithmetic does.
    """
    values = np.zeros((N_FEATURES, 1))
    has_emg = np.zeros(1)
    states = np.zeros((N_STATES, 1))
    whiten(features, whitener, np.zeros(1), values, has_emg)
    likelihoods(values, has_emg, whitener, n_bands, means, states, np.zeros((2, N_STATES, 1)))
    no_entries = np.zeros((0, N_STATES))
    return forward(belief, transitions, np.full(1, CONTINUES), no_entries, states, np.zeros((N_STATES, 1)))


@kernel
def smooth(transitions: Array, entries: Array, states: Array, expected: Array) -> None:
    """Turn the results of `forward` into probabilities given all epochs. `expected` is used up."""
    for state in range(N_STATES):
        for epoch in range(len(entries)):
            expected[state, epoch] = 1 / (expected[state, epoch] + _TINY)
    for epoch in range(len(entries) - 1, 0, -1):
        if entries[epoch] == CONTINUES:
            for later in range(N_STATES):
                expected[later, epoch] *= states[later, epoch]
            for state in range(N_STATES):
                support = 0.0
                for later in range(N_STATES):
                    support += transitions[state, later] * expected[later, epoch]
                states[state, epoch - 1] *= support


@kernel
def replace_long_runs(states: Array, state: int, longest: int, replacement: int) -> int:
    """Give every run of more than `longest` epochs of `state` to `replacement`. Returns the number of such runs."""
    n_epochs = states.shape[1]
    replaced = 0
    start = 0
    for stop in range(n_epochs + 1):
        if stop == n_epochs or states[state, stop] <= 0.5:
            if stop - start > longest:
                replaced += 1
                for epoch in range(start, stop):
                    for other in range(N_STATES):
                        states[other, epoch] = 1.0 if other == replacement else 0.0
            start = stop + 1
    return replaced


@kernel
def add_up(values: Array, has_emg: Array, n_bands: int, states: Array, closeness: Array, totals: Array) -> None:
    """Add each state's weighted count and sum of each row of `values` to `totals`, as (count or sum, state, row).

    Under Student's t an epoch counts the less, the further it lies from the mean. `closeness` is used up.
    """
    for state in range(N_STATES):
        for signal in (_EEG, _EMG):
            first_row, n_rows = _rows_of(signal, n_bands)
            weight = closeness[signal, state]
            count = 0.0
            for epoch in range(len(has_emg)):
                is_observed = has_emg[epoch] if signal == _EMG else 1.0
                weight[epoch] *= is_observed * states[state, epoch] * (1 + n_rows / DEGREES_OF_FREEDOM)
                count += weight[epoch]
            for row in range(first_row, first_row + n_rows):
                total = 0.0
                for epoch in range(len(has_emg)):
                    total += weight[epoch] * values[row, epoch]
                totals[0, state, row] += count
                totals[1, state, row] += total


@kernel
def add_observations(totals: Array, weight: float, whitener: Array, means: Array, equations: Array) -> None:
    """Add the epochs in `totals` to the normal `equations` for the offsets from `means`.

    Those are the precision of the offsets, with the right-hand side as a last row.
    """
    pull = equations[N_STATES * N_FEATURES]
    for state in range(N_STATES):
        first = state * N_FEATURES
        for row in range(N_FEATURES):
            count = weight * totals[0, state, row]
            residual = weight * totals[1, state, row]
            for feature in range(N_FEATURES):
                residual -= count * whitener[row, feature] * means[state, feature]
            for feature in range(N_FEATURES):
                if whitener[row, feature] != 0:
                    pull[first + feature] += residual * whitener[row, feature]
                    factor = count * whitener[row, feature]
                    for other in range(feature + 1):
                        equations[first + feature, first + other] += factor * whitener[row, other]


@kernel
def solve(equations: Array) -> float:
    """By Cholesky's method, in place. The solution replaces the last row. Returns the log determinant."""
    size = N_STATES * N_FEATURES
    log_determinant = 0.0
    for column in range(size):
        above = equations[column]
        inverse_pivot = 0.0
        for row in range(column, size + 1):
            own = equations[row]
            remaining = own[column]
            for earlier in range(column):
                remaining -= own[earlier] * above[earlier]
            if row == column:
                log_determinant += math.log(remaining)
                inverse_pivot = 1 / math.sqrt(remaining)
            own[column] = remaining * inverse_pivot
    solution = equations[size]
    for row in range(size - 1, -1, -1):
        known = solution[row] / equations[row, row]
        solution[row] = known
        for column in range(row):
            solution[column] -= equations[row, column] * known
    return log_determinant


@kernel
def gain_in_fit(totals: Array, whitener: Array, old_means: Array, new_means: Array) -> float:
    """The least by which the log likelihood of the epochs in `totals` rises, when the means that gave it are moved."""
    gain = 0.0
    for state in range(N_STATES):
        for row in range(N_FEATURES):
            old = 0.0
            new = 0.0
            for feature in range(N_FEATURES):
                old += whitener[row, feature] * old_means[state, feature]
                new += whitener[row, feature] * new_means[state, feature]
            gain += (new - old) * (totals[1, state, row] - totals[0, state, row] * (new + old) / 2)
    return gain


@kernel
def likeliest(states: Array, stage_of_state: Array, stages: Array, out: Array) -> None:
    """The likeliest state of each epoch's likeliest stage. `stages`, as (stage, epoch), must hold zeros."""
    for state in range(N_STATES):
        of_stage = stages[stage_of_state[state]]
        for epoch in range(len(out)):
            of_stage[epoch] += states[state, epoch]
    for epoch in range(len(out)):
        best_stage = 0
        for stage in range(len(stages)):
            if stages[stage, epoch] > stages[best_stage, epoch]:
                best_stage = stage
        highest = 0.0
        for state in range(N_STATES):
            if stage_of_state[state] == best_stage and states[state, epoch] > highest:
                highest = states[state, epoch]
                out[epoch] = state
