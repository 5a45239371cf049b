"""Whether to believe each sensor."""
