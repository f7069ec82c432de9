"""Last layers trained on frozen features, as in the paper's Section 6."""
