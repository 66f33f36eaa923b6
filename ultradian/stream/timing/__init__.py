"""What time it is: sessions, each signal's grid and gaps, resends and time zones. It uses only packets and events."""
