"""The fixed effects: from a formula to a sparse X of full rank."""
