"""Compressed backhaul beside data sharing."""
