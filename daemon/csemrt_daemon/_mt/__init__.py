"""The daemon's part in MT subtraction: the host's clock, the store, alarms and ``status``."""
