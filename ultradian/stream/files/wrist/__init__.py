"""Readers of activity counts and raw acceleration. They may use `text`."""
