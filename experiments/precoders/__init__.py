"""The iterative schemes against the standard precoders and against known optima."""
