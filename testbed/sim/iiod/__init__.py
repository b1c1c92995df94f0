"""Simulated boards behind the iiod protocol, with the quirks of the real ones."""
