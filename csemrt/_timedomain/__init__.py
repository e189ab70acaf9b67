"""Step and impulse responses, from the transfer function at every harmonic of a long waveform."""
