"""The goals that duality does not cover, against a general solver, and their times."""
