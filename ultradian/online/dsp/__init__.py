"""Filters, spectra and buffers that several measures share. It knows nothing of sleep."""
