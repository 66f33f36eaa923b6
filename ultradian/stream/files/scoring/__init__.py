"""Readers of hypnograms. They may use `text`."""
