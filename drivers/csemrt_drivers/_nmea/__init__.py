"""The ship's NMEA 0183 navigation, from feeds and logs to fixes of what it tows."""
