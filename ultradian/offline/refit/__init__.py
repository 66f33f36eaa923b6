"""Refitting the propensity mixtures to a laboratory's own REM cycles.

`cycles` chooses the cycles, and `epoch_length` finds the grid that they were scored on. `family` fits one mixture, in
the form of `human` or `rodent`. `model` fits one for each bin, and `model_file` writes them, with `plots`. `curves`
finds a propensity curve's trough and peak. May use `cohort`.
"""
