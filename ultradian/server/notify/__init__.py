"""Telling people and other programs: webhooks, LSL markers, the heartbeat and systemd, and the silences that mute."""
