"""Max-min and least power against cone programs and exhaustive searches."""
