"""Readers of hypnograms. They may use `text`, and `eeg` for the annotations of EDF+."""
