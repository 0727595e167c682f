"""Other starts, for the models whose likelihood may have several peaks."""
