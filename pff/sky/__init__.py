"""Angles, star catalogues and tiles on the sky."""
