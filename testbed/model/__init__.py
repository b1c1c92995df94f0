"""Typed values that the other packages share: topology, channel, weights and results."""
