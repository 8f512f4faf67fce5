"""Checks, errors, atomic writes and the SIMD type. Nothing here knows the maths."""
