"""Telling damage from data, copying a store safely, and saving what is left of a damaged one."""
