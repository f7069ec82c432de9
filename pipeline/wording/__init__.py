"""Results in plain words and small tables, which the terminal and the report share."""
