"""The scheduler that processes share through a database. Start reading at `scheduler.py`."""
