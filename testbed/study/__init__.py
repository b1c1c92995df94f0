"""Many experiments at once: sweeps, and the paper's figures."""
