"""Measure this host: the loop raced against a bare echo and an empty timer loop."""
