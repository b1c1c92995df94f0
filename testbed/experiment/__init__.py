"""The controller: rounds, calibration procedures, sweeps and replay."""
