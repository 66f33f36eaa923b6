"""Text however it was saved: encodings, tables, numbers, dates and XML. It knows no signal."""
