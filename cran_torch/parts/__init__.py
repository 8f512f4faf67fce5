"""The features that schemes are built from. Each is a ``Part``, and any of them combine."""
