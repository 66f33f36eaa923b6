"""Croce et al. 2018: envelope DFA, Higuchi dimension and band power over a trailing window.

`estimator` joins the other modules, so read it first. This folder may use `eeg` and `dsp`.
"""
