"""Akhavan et al. 2026: REM propensity and cycles, with our forecast. It reads stages, and no signal."""
