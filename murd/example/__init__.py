"""The simulated study of the tutorial."""
