"""The name under which scripts/reproduce.py imports `Member`."""

from ultradian.offline.cohort.members import Member

__all__ = ["Member"]
