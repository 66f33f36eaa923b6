"""Deleting a subject from a data folder, so that none of its data can be read back from the bytes.

One small commit makes a deletion certain, and leaves a tombstone. `sqlite.eraser` does the rest in short steps between
other commits, and goes on after a crash: the rows, the `side_files`, and then the journal's free space.
"""
