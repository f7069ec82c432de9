"""The triage system of the paper's Section 7: filter levels, and how many reviewers to hire."""
