"""The maximum of log L with some labels held at given values."""
