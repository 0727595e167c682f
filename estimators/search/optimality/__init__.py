"""The best point of a quadratic model of log L within the parameter space."""
