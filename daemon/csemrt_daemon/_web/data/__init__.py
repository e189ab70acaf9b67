"""The answers of the JSON API: plain maps of arrays, in the units that their keys name."""
