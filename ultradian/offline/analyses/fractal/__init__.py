"""DFA, the Higuchi dimension and band power by time of day, condition, stage and place (Croce et al. 2018)."""

from ultradian.offline.analyses.fractal.section import TITLE, analyse

__all__ = ["TITLE", "analyse"]
