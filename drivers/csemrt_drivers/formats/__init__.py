"""Readers and writers of the files that a survey starts from and ends in."""
