"""From one fit to a study of it, and to the intervals and tests that are such studies."""
