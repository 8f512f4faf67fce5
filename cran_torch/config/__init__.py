"""Schemes and networks as plain data: typed settings, specs, YAML and fingerprints."""
