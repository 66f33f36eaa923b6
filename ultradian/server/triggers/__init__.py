"""The outputs of triggers: ports, a thread that drives each, and the switches that disarm them.

Nothing here knows the engine. `engine/trials.py` decides which trials are handed over, and records what became of them.
"""
