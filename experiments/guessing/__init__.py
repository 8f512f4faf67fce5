"""How often ``cran inspect`` offers the right reading of a file."""
