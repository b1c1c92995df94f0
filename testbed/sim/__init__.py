"""Simulated air, radios and their faults, and the iiod emulator."""
