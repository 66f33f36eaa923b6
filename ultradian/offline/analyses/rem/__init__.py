"""REM cycles and propensity (Akhavan et al. 2026), by our choice of cycles and by the authors'.

`cycles` makes the table of cycles, and `selections` says which of them each result uses. `timing`, `relations`,
`mixtures` and `tenths` each add their part to the `section`. `tenths` rests on `axes` and `tenth_tests`.
"""
