"""The stager for people, and the features that it sees. It may use the modules of `staging`, but not `rodent`."""
