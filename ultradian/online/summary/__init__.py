"""The usual sleep statistics of a hypnogram, in plain Python. It may use the light schedule of `rem`.

`bouts` turns epochs into runs of one stage, `periods` cuts time into hours and phases, and `statistics` joins them.
"""
