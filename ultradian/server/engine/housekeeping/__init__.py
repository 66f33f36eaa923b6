"""What the engine does by the wall clock, and not for a packet: technical alerts, checkpoints and pruning."""
