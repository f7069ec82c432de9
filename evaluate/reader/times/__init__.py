"""Instants and durations as people export them, in seconds."""
