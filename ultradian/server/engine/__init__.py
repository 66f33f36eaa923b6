"""The one thread that analyses: deliveries go through their subjects' pipelines, into the journal, then to clients.

sources -> intake -> scheduler -> subject -> committer -> journal and clients
                        |  ^
                      backlog (on disk, for a subject that is behind)
"""

from ultradian.server.engine.thread import Engine

__all__ = ["Engine"]
