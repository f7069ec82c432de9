"""The CPU or GPU under one process: its precision, its memory, and copies to and from it."""
