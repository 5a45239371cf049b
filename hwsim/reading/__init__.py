"""Users' tables of motion: attitude histories, pointing spectra and wheel harmonics."""
