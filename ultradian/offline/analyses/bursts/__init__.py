"""Theta and delta bursts (Lombardi et al. 2020): one module for each of the paper's results, which `section` joins."""

from ultradian.offline.analyses.bursts.section import TITLE, analyse

__all__ = ["TITLE", "analyse"]
