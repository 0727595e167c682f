"""From the rows of a file to one row for each subject and occasion."""
