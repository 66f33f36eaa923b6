"""Cutting EEG into windows and judging their quality. Every EEG measure starts here. It may use `dsp`."""
