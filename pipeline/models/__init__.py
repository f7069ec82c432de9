"""The models of a run folder: which to train, which are trained, and their scores."""
