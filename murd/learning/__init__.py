"""Training: scans, sampling, the scanner simulator, losses and the loop."""
