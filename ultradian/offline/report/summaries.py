"""The part of `analyze` that is done for each recording apart, perhaps in another process."""

from ultradian.offline.analyses.summary import Summary, summarise
from ultradian.offline.cohort.members import READ_CHUNK_S, Member
from ultradian.offline.recorded import read_sessions


def summarise_member(member: Member) -> list[Summary]:
    """One summary for each session in the member's files."""
    recording, settings = member.inputs.open(member.subject)
    sessions = read_sessions(recording.packets(READ_CHUNK_S), settings)
    return [summarise(member.subject, member.group, member.condition, session, settings) for session in sessions]
