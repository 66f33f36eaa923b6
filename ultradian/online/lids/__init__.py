"""Winnebeck et al. 2018: activity counts, LIDS, sleep bouts and their cosine fit. It may use `dsp`."""
