"""What a study's report says in sentences."""
