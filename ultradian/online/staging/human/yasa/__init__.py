"""A causal form of YASA's sleep classifier (Vallat and Walker 2021).

`classifier` reads the trees from the installed package, `measures` describes one epoch as they expect, `context` sets
that against the subject's past, and `opinion` puts them together for the channels that are fit to use.
"""
