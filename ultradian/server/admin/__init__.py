"""Changing a running service: reloading its configuration, and deleting a subject. It uses the `dispatcher`."""
