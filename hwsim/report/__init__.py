"""Self-contained pages, and the same figures for the terminal."""
