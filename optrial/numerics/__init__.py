"""Linear algebra, compiled kernels and third-party solvers, for every part."""
