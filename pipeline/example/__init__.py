"""The generated team of experiment=team: its score table, its log and its queue file."""
