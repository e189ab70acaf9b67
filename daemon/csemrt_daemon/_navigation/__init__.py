"""Navigation in the daemon: fixes from messages and NMEA, tow lines, and each stack's geometry."""
