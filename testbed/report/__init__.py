"""Figures and HTML, drawn from stored results alone."""
