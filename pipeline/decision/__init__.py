"""The answer that a run ends on and its report starts with, from the results that belong together."""
