"""The HTML reports: of a study, and of fits to one data set."""
