"""LightGBM models as the lines of text that model files hold."""

from collections.abc import Sequence

lazy import lightgbm

_TRAINING_STATISTICS = ("tree_sizes", "split_gain", "leaf_weight", "leaf_count", "internal_", "is_linear")


def as_lines(booster: lightgbm.Booster) -> list[str]:
    """LightGBM's text, without its training statistics and with fewer digits. LightGBM still reads it."""
    lines = []
    for line in booster.model_to_string().partition("end of trees")[0].splitlines():
        key, _, values = line.partition("=")
        if key in ("threshold", "leaf_value"):
            line = f"{key}={' '.join(f'{float(value):.4g}' for value in values.split())}"
        if not line.startswith(_TRAINING_STATISTICS):
            lines.append(line)
    return [*lines, "end of trees"]


def from_lines(lines: Sequence[str]) -> lightgbm.Booster:
    return lightgbm.Booster(model_str="\n".join(lines) + "\n")
