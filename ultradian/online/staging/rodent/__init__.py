"""The stager for mice and rats, and its calibration. It may use the modules of `staging`, but not `human`."""
