"""Readers of captures, pilots and channels that other tools wrote: one module a format."""
