"""A day of data, as fast as it will go, with kills, broker restarts and junk."""
