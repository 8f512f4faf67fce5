"""What a problem and a solution are, and the formulas that score a design."""
