"""A worker's copy of the journal: every subject's updates, and the raw input and checkpoints of its own shards.

It uses `jetstream` and `questions`, and nothing else in `cluster`. Begin reading at `nats_journal`.
"""
