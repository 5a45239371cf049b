"""Reading users' files: text, settings and tables."""
