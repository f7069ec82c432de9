"""Review logs. Start at `read_log` in `reading.py`."""
