"""What is stored, and storing it in SQLite. It uses no other part of the server but `faults`."""
