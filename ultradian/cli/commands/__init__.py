"""One module for each command. Their imports are lazy, so that `--help` is quick."""
