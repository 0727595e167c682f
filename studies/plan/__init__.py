"""From a study file to the fits that it needs."""
