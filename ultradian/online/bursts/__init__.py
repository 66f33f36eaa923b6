"""Lombardi et al. 2020: the theta/delta ratio, its bursts and their laws. It may use `eeg` and `dsp`.

Windows become ratios in `ratio`, ratios become bursts in `finder`, and `statistics` sums the bursts up.
"""
