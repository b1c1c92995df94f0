"""The calibration procedures. What a run makes of their records is in `control`."""
