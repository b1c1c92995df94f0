"""Readers of the captures, pilots and channels that other tools wrote."""
