"""Schemes over many slots and drops, with fair weights."""

from .curves import Curves
from .fairness import fair_weights, update_average
from .result import Simulation
from .runner import ShardError, compare, run_shards
from .shard import Case, Shard
from .simulator import Settings, simulate
from .stored import load_results
from .sweeping import sweep

__all__ = [
    "Case",
    "Curves",
    "Settings",
    "Shard",
    "ShardError",
    "Simulation",
    "compare",
    "fair_weights",
    "load_results",
    "run_shards",
    "simulate",
    "sweep",
    "update_average",
]
