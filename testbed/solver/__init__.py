"""The solver for least-power beams. It is pure NumPy, with no I/O, radios or global state."""
