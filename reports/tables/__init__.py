"""The tables of studies and fits, and the formats in which they are written."""
