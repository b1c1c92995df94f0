"""The tools that set up and check a bench: `init --uri`, `doctor`, `survey` and `firmware`."""
