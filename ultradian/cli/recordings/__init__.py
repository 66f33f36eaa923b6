"""The recordings that a command works on, from files, a cohort or a store. It joins `offline` with `server`."""
