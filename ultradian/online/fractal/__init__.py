"""Envelope DFA, Higuchi dimension and band power over a trailing window. It may use `eeg` and `dsp`."""
