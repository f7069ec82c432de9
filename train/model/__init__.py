"""The classifier: loading it, running it and saving it."""
