"""Comparing live results with the batch references (parity) and with the papers' own forms (fidelity)."""
