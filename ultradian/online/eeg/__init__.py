"""Cutting EEG into windows and judging their quality. Every EEG measure starts here. It may use `dsp`.

The windows are those of Lombardi et al. 2020, with a running scale in place of their artefact thresholds set by eye.
"""
