"""Triage from one model's scores: the levels, the staffing, and the checks beside them."""
