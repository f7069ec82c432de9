"""The fewest reviewers that meet a queue's targets, with the classifier and without it."""
