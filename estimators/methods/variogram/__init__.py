"""The variogram method of Jaffrézic, Pletcher and Hill (2002): covariances from sums of squares."""
