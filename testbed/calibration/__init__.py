"""The calibration procedures. The code that applies their records to a run is in `control`."""
