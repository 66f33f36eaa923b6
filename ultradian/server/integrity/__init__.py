"""Work on a whole store: verifying it, copying it safely, and saving what is left of it. It builds on `journal`."""
