"""The compiled ways to solve with M_k = A + diag(G_k λ). ``choice.py`` picks one for each sample.

Each is a module with the kernels ``solve`` and ``adjoint``, which are compiled on first use.
"""
