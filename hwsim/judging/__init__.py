"""From graded frames to figures, curves and a verdict, in memory that does not grow with the run."""
