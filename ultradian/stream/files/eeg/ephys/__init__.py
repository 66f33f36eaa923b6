"""Readers of electrophysiology rigs: Spike2, Intan and Open Ephys. They may use `choosing`."""
