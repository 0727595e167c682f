"""Reading markers and relationship matrices."""
