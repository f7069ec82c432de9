"""A log's real jobs under each serving order, beside what the log recorded. Start at `replaying.py`."""
