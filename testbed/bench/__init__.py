"""The bench file and the built-in benches."""
