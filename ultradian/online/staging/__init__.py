"""Scoring sleep from EEG as it arrives. It may use `eeg` and `dsp`.

`epochs` cuts the signal, `human` or `rodent` scores each epoch, and `hypnogram` chooses between those stages and a
scorer's.
"""
