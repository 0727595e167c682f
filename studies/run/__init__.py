"""Making the fits of a plan, here or on a cluster."""
