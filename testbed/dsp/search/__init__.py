"""Finding any known waveform in a capture: start, carrier offset, channel and SNR."""
