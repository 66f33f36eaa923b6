"""One subject in the service: its running pipeline, its recovery from the journal, and the snapshot that routes read.

It uses the journal's records and `online`, and nothing else of the engine.
"""

from ultradian.server.engine.subject.running import Subject

__all__ = ["Subject"]
