"""The regression gate: a study's expectations, or a stored baseline, enforced."""
