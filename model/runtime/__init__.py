"""What the process that runs a model provides: compiled kernels, a clock, the upper layers."""
