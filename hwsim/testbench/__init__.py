"""The testbench: scenario suites, campaigns, the pytest plugin, and checks of other people's peers."""
