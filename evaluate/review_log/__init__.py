"""A team's review log: read as it was exported, and what it tells of the team."""
