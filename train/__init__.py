"""Training and scoring of text classifiers, the sweep of last-layer heads, and the DQN baseline."""
