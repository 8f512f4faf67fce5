"""The search behind ``ct.solve``, a heuristic of ours: starts, an ascent, and moves.

A design is a discrete choice (who is served, on which links and subcarriers) and the beams on it.

1. *Starts* are cheap designs that differ in kind (``starts.py`` and ``crowds.py``).
2. The *ascent* improves the beams on a fixed choice (``ascent_kernel.py``). Max-min and least power
   have duality too, and a user's convex constraint has cone programs (``cone.py``).
3. *Moves* change the choice, as the Lagrange multipliers rank them (``moves_kernel.py``).
4. The best design is kept: first by the fraction of the QoS guarantees met, then by the goal.

``stages.py`` orders these steps, and ``running.py`` calls the kernels on the ``arrays.py`` that
``layout.py`` fills. The search builds no graph. Only the design that wins is differentiated, by its
KKT conditions (``finishing.py``).
"""

from .stages import best_design

__all__ = ["best_design"]
