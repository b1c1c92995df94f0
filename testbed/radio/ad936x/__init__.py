"""The driver for AD9361, AD9363 and AD9364 boards, through libiio and pyadi-iio."""
