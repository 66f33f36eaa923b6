"""The running service. It uses `online` and `stream`.

`launch` chooses the kind of service, and `service` starts and stops its parts. Packets go from `mqtt` or LSL through
the `engine` into the `journal`, and updates from there to `web`, `notify` and `mqtt`. Routes read the journal and
the engine's snapshots, and change things through the `dispatcher`. `cluster` spreads all this over several machines.
"""
