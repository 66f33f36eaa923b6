"""The journal in one SQLite file: its tables, reading and checking rows, and erasing. Begin reading at `journal`."""
