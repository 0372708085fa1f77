"""The teacher: classical classifiers that map the training scenes for the network to learn from."""
