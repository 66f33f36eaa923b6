"""Readers of EEG files. They may use `text`, and `scoring` for the stages that a recording holds."""
