"""Files into the store and out of it: import, export and playback."""
