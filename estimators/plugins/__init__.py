"""Other people's estimators: Python functions and external programs."""
