"""Monte Carlo runs and parameter sweeps of one scenario."""
