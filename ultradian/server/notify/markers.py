"""Alerts as LSL markers, for closed-loop rigs."""

import json
from collections.abc import Sequence

from ultradian.server.journal.records import StoredUpdate
from ultradian.stream.lsl.info import ALERT_STREAM
from ultradian.stream.lsl.liblsl import Scope, load_lsl


class MarkerOutput:
    """Two channels: `NAME:STATE`, which a rig can match, and the whole update."""

    def __init__(self, scope: Scope, source_id: str) -> None:
        lsl = load_lsl(scope)
        self._outlet = lsl.StreamOutlet(lsl.StreamInfo(ALERT_STREAM, "Markers", 2, 0, "string", source_id))

    def offer(self, updates: Sequence[StoredUpdate]) -> None:
        for update in updates:
            if update.kind == "alert":
                alert = json.loads(update.json)
                self._outlet.push_sample([f"{alert['name']}:{alert['state']}", update.json])
