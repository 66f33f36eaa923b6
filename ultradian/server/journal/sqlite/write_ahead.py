"""A whole batch as one value in the table `meta`, until its commit has put each row in its place. A stored format.

The commit of a rack's epoch changes hundreds of index pages. One value is on the disk in a tenth of that time.
"""

import base64

import msgspec

from ultradian.server.journal.records import Batch

WRITE_AHEAD_KEY = "write-ahead 1"  # the number is the format's version


def as_value(batch: Batch) -> str:
    return base64.b64encode(msgspec.msgpack.encode(batch)).decode()


def from_value(value: str) -> Batch:
    return msgspec.msgpack.decode(base64.b64decode(value), type=Batch)
