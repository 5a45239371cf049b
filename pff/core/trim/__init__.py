"""The slow offset between the model's delay and the science fringe: finding it, and following it."""
