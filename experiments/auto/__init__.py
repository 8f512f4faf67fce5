"""`ct.solve` against the best of our other schemes, on unlike cases."""
