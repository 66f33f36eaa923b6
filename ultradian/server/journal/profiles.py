"""What the journal holds of a subject beside its data: its group, and whether it is archived. A stored format."""

import msgspec

from ultradian.server.journal.records import Journal, digest

PROFILE_KEY = "profile "  # among the journal's values, followed by the digest of the subject's name


class Profile(msgspec.Struct, frozen=True):
    """None of it decides a result."""

    group: str | None = None
    has_own_table: bool = False  # the group was set while the configuration named the subject
    archived: bool = False
    format: int = 1

    def as_value(self, subject: str) -> tuple[str, str]:
        """The key and the text under which it is stored."""
        return PROFILE_KEY + digest(subject), msgspec.json.encode(self).decode()


def read_profile(journal: Journal, subject: str) -> Profile:
    """A subject for which none is stored has no group, and is not archived."""
    return msgspec.json.decode(journal.value(PROFILE_KEY + digest(subject)) or "{}", type=Profile)
