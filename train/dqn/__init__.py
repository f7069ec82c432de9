"""The deep Q-learning baseline of the paper's Section 5."""
