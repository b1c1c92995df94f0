"""The Radio protocol, the pyadi-iio driver and the boards' limits."""
