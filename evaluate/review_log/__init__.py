"""Review logs: `reading.py` parses a team's export, and `learning.py` estimates its queue from the jobs."""
