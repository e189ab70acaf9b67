"""The daemon's side of the transmitter: it validates, schedules, uploads, confirms and records."""
