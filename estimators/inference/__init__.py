"""What follows from estimates: standard errors, edges and predictions."""
