"""The work behind ``csemrt interferometry``."""
