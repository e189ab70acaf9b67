"""NMEA 0183 from the ship, turned into fixes on the survey's map."""
