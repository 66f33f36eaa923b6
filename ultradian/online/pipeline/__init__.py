"""One subject's packets in, updates out. `run`, `serve` and recovery all feed this. It may use all of `online`.

`subject` has the pipeline, with its sessions and commands. `routing` takes each event to the estimators and rules that
read it, and `stamps` numbers and dates each update.
"""

from ultradian.online.pipeline.ledger import STATE_VERSION
from ultradian.online.pipeline.routing import MEASURE_FAILED, Output
from ultradian.online.pipeline.subject import SubjectPipeline, run_recording

__all__ = ["MEASURE_FAILED", "STATE_VERSION", "Output", "SubjectPipeline", "run_recording"]
