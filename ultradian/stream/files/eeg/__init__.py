"""Readers of EEG files. They may use `text`."""
