"""The terms of a model, bound to the records."""
