"""Intervals and tests of one fit, with the refits of simulated records that some need."""
