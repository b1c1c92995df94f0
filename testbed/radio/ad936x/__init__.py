"""The driver for AD9361, AD9363 and AD9364 boards, through libiio and pyadi-iio."""

# The data sheet's figures, for whatever a profile leaves out.
PROFILE_DEFAULTS = {
    "word_bits": 12,
    "rx_gains_db": ((1.3e9, -1.0, 73.0), (4e9, -3.0, 71.0), (6e9, -10.0, 62.0)),
    "rx_damage_dbm": 2.5,
    "tx_power_dbm": ((0.8e9, 8.0), (2.4e9, 7.5), (5.5e9, 6.5)),
    "min_tx_gain_db": -89.75,
    "tx_gain_step_db": 0.25,
    "min_sample_rate_hz": 521e3,  # with the FIR filter decimating by four
    "max_buffer_bytes": 16 << 20,  # one DMA transfer; the kernel trims more without an error
}
