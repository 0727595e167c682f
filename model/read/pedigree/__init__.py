"""From a table of animals and their parents to a pedigree."""
