"""Calibration: the procedures, and what a run makes of their records."""
