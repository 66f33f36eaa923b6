"""Recordings made ready for the analyses, as `analyze` does it."""

from ultradian.cli.recordings.summaries import whole
from ultradian.offline.analyses.summary import Summary
from ultradian.offline.cohort.members import Member
from ultradian.offline.cohort.parallel import Workers


def summaries(*members: Member) -> list[Summary]:
    results = Workers().map(whole, [(member,) for member in members], "Recordings")
    return [summary for result in results for summary in result]
