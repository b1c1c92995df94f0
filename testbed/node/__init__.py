"""The node that owns a radio: its lease, its limits, its own analysis, and launching it."""
