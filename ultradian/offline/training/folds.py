"""Groups of subjects to hold out in turn."""

from collections.abc import Sequence


def folds(subjects: Sequence[str], most: int) -> list[set[str]]:
    """The subjects, dealt in order of name into at most `most` groups."""
    names = sorted(set(subjects))
    count = min(most, len(names))
    return [set(names[start::count]) for start in range(count)]
