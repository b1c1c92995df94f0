"""Finding any known waveform in a capture: its start, CFO, channel and SNR.

`coarse` lists candidate starts, `frame_fit` estimates a frame by least squares, `discontinuities`
checks that it is whole, and `detection` runs them over a capture. Samples are (antennas, time). The
carrier frequency offset (CFO) is in cycles per sample, and the sampling frequency offset (SFO) is
a ratio.
"""
