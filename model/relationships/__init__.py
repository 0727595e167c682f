"""How the levels of a term are related."""
