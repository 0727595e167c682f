"""What the process that runs a model provides: compiled kernels, a clock, a display."""
