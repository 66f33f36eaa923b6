"""Numbers and stages as they stand in a sentence or a table."""

import math
from collections.abc import Sequence
from typing import Any

_SMALLEST_P = 0.001


def number(value: float) -> str:
    """Three significant digits, with no exponent in the usual range."""
    is_whole = abs(value) >= 99.95 or value == round(value)
    text = f"{value:,.0f}" if is_whole and abs(value) < 1e9 else f"{value:#.3g}"
    return text.replace("-", "−", 1) if value < 0 else text


def p_value(p: float) -> str:
    return f"< {_SMALLEST_P}" if p < _SMALLEST_P else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def p_is(p: float) -> str:
    return f"p {p_value(p)}" if p < _SMALLEST_P else f"p = {p_value(p)}"


def percent(share: float) -> str:
    """A small share keeps a digit, so that it does not read as none, and a large one does not read as all."""
    return f"{share:.1%}" if 0 < share < 0.1 or 0.99 < share < 1 else f"{share:.0%}"


def duration(minutes: float) -> str:
    """As in `6 h 51 min`, `22.5 min` or `16 s`."""
    if 0 < minutes < 1:
        return f"{minutes * 60:.0f} s"
    if minutes < 60:
        return f"{round(minutes, 1):g} min"
    hours, rest = divmod(math.floor(minutes + 0.5), 60)
    return f"{hours} h {rest} min" if rest else f"{hours} h"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Sequence[str], most: int, separator: str = ", ") -> str:
    """The first few, and how many more there are."""
    return separator.join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def stage_word(stage: str) -> str:
    return {"W": "Wake", "unscored": "Unscored"}.get(stage, stage)


def describe_sleep(found: dict[str, Any], species: str) -> str:
    """One recording's statistics in a sentence."""
    total = duration(found["tib_min"])
    if found["share"]["W"] is None:
        return "No epoch has been scored."
    if not found["tst_min"]:
        return f"There is no sleep in these {total}."
    rem = percent(found["stage_min"]["REM"] / found["tst_min"])
    asleep = f"Asleep for {duration(found['tst_min'])} of {total} ({percent(found['efficiency'])})"
    text = f"{asleep}, with {rem} of that in REM" if found["stage_min"]["REM"] else f"{asleep}, with no REM"
    if species == "human":
        text += f" and {counted(found['awakenings'], 'awakening')}"
    unscored_min = found["stage_min"]["unscored"]
    return f"{text}." + (f" Unscored: {duration(unscored_min)}." if unscored_min else "")
