"""What the lines above a table state. It is used, or the user is told that it was not understood."""
