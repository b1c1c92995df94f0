"""Grids of experiments on one bench."""
