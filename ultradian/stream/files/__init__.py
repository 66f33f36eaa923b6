"""File readers. Each gives a `FileSignal`, `formats` finds the right one, and `recording` joins them in time."""
