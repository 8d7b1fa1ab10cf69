"""Results, and their files and tables."""
