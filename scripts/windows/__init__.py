"""Tries the built wheel on the Windows build of Python, under Wine. See docs/windows.md."""
