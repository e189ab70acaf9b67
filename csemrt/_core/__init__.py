"""The records, settings, times and errors that every other part uses."""
