"""The paper's equations: from one frame's readings to the science delay."""
