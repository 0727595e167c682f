"""The names of parameters, and the values that are reported under them."""
