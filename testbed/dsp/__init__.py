"""Signal processing. Pure NumPy: no I/O, no radios, no global state."""
