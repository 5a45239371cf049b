"""Recordings of a run: write, read, replay and export them."""
