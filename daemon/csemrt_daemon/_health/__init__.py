"""The daemon's health: its alarms, the checks that raise them, and the ``status`` message."""
