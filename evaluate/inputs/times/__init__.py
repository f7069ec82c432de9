"""Read times and durations from the cells of a table."""
