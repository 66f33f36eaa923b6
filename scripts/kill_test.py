"""Kills the service at seeded random moments of an MQTT replay: python -m scripts.kill_test [KILLS]

The broker is restarted at every third kill, and the checkpoints are deleted or damaged at three in four.
"""

import sys
import tempfile
from pathlib import Path

from tests.support import crash_test
from tests.support.processes import Mosquitto, installed

kills = int(sys.argv[1]) if len(sys.argv) > 1 else 100
results = []
stream = crash_test.messages(max(1600, 40 * kills))
for count in (0, kills):
    with (
        tempfile.TemporaryDirectory() as name,
        Mosquitto(installed("mosquitto"), Path(name), "max_queued_messages 0\n") as broker,
    ):
        results.append(crash_test.play(Path(name) / "service", broker, stream, count))
(calm, _), (rough, seen) = results
same = rough == calm and all(update == calm["m"][update["seq"] - 1] for update in seen)
print(
    f"{kills} kills, {len(stream)} messages, {sum(map(len, calm.values()))} updates: "
    f"{'identical' if same else 'DIFFERENT'}"
)
sys.exit(not same)
