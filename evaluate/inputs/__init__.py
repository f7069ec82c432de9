"""Read score tables, review logs and comments."""
