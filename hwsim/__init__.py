"""The simulated instrument, and the testbench around it."""
