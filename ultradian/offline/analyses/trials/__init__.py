"""Closed-loop trials: what came of each, and stimulus against sham. `section` joins the parts."""
