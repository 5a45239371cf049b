"""What kernels are written with: the decorators, records, vectors and machine operations."""
