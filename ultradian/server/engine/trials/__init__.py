"""Between a subject's trials and the outputs: which may be delivered, and the record of what was."""

from ultradian.server.engine.trials.gate import TrialGate

__all__ = ["TrialGate"]
