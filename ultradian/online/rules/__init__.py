"""Alert rules and the state of a subject's alerts. They read updates, and no signal."""
