"""The live loop: synchronise, range, sound, solve and measure, through the nodes."""
