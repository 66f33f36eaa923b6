"""Kills the service at seeded moments of live trials: python -m scripts.kill_triggers [KILLS] [--cluster]

It fails unless the trials are those of an undisturbed run, none is delivered twice, and each restart switches the
output off. In a cluster, two workers take turns to be killed, and every third time one is paused instead.
"""

import argparse
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.support.cluster import Nats
from tests.support.processes import Mosquitto, installed
from tests.support.trial_crash_test import Experiment

parser = argparse.ArgumentParser()
parser.add_argument("kills", type=int, nargs="?", default=40)
parser.add_argument("--cluster", action="store_true")
arguments = parser.parse_args()
with ExitStack() as stack:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    broker = stack.enter_context(Mosquitto(installed("mosquitto"), folder, "max_queued_messages 0\n"))
    nats = stack.enter_context(Nats(installed("nats-server"), folder, 1)) if arguments.cluster else None
    experiment = Experiment(folder, broker, seed=1, nats=nats)
    fates = experiment.check(experiment.run(arguments.kills))
print(f"{arguments.kills} kills, {fates.total()} trials, all as without kills and none twice: {dict(fates)}")
