"""The survey file: its keys, and what they mean to the engine."""
