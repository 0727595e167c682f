"""Ordering, factorising and selectively inverting a sparse symmetric matrix."""
