"""Which channels of a file are read. It uses no reader."""
