"""From recordings to astrometry, and the error budget."""
