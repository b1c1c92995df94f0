"""A testbed for coordinated multi-cell MIMO with low-resolution converters."""
