"""Writing a recorded session as EDF+, BDF+ or tables."""
