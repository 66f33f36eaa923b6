"""Alert rules, triggers, and what a subject remembers of them. They read updates, and no signal."""
