"""Consumed power against the guaranteed rate."""
