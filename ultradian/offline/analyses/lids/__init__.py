"""Movement during sleep, after Winnebeck et al. 2018. `section` joins the parts, and `between_groups` compares groups.

`bouts`, `rhythm` and `models` need the wrist alone. `stage_section`, `stages` and `sleep_cycles` add the
hypnogram and the EEG.
"""

from ultradian.offline.analyses.lids.section import TITLE, analyse

__all__ = ["TITLE", "analyse"]
