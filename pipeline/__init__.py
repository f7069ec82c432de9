"""The command line: `python -m pipeline`. Its modules are internal."""
