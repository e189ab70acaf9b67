"""The signal path, one step to a module: arrays in, arrays out.

Time within this package is counted in waveform periods. A *row* is one channel of one station.
"""
