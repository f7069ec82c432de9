"""Everything that needs torch: comments, models, objectives, the loop, last-layer heads and DQN."""
