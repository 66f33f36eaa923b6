"""Writes docs/reproduction.md, the papers' results beside ours.

Each paper has a module, whose `section(data)` gives its part of the page. `rows` holds what they share. May use all of
`ultradian`.
"""
