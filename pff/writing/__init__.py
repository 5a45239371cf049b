"""Writing users' files, without destroying any."""
