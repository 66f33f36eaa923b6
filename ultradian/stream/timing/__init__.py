"""What time it is: sessions, each signal's grid and gaps, resends and time zones. It uses only packets and events.

A stamp is a Unix time by the sender's clock. Session time is seconds from the session's start, counted in samples.

timeline -> sample_screen or epoch_screen (is it new? they ask the histories) -> track (where does it go?) -> events
"""
