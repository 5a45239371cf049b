"""Pathlength feed-forward flight software for a space interferometer."""

__version__ = "0.1.0"
