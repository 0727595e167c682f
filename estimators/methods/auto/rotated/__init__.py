"""A compiled route to the maximum, for two unstructured matrices on the spectral engine."""
