"""What the dashboard draws, as plain data. It is read from the store and from snapshots, on any thread."""
