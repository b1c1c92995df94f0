"""Grids of experiments, and the workers that share them out."""
