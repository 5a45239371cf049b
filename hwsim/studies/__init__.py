"""Science done with the loop: the paper's figures, and a small astrometric survey."""
