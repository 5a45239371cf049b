"""From graded frames to figures and curves, in memory that does not grow with the run."""
