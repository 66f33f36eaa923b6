"""What is stored, storing it in SQLite, and checking each row that is read. Begin reading at `records`."""
