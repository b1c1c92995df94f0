"""Speed and accuracy figures: `make bench`."""
