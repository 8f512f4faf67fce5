"""Tensors inside nested dataclasses and tuples."""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply ``function`` to the matching tensors of trees.

    What any of them lacks is ``None``, and all else is taken from the first.
    """
    result: Any = tree
    if others and any(other is None for other in others):
        result = None
    elif isinstance(tree, Tensor):
        result = function(tree, *others)
    elif type(tree) is tuple:
        result = tuple(map_tensors(function, *items) for items in zip(tree, *others, strict=True))  # type: ignore[call-overload]
    elif is_dataclass(tree) and not isinstance(tree, type):
        result = object.__new__(type(tree))
        for name, value in vars(tree).items():
            vars(result)[name] = map_tensors(function, value, *(vars(x)[name] for x in others))
    return result


def taken(tree: Tree, samples: Tensor) -> Tree:
    """Some samples of every tensor, along its first axis."""
    return map_tensors(lambda values: values[samples], tree)


def choose(mask: Tensor, chosen: Tree, otherwise: Tree) -> Tree:
    """``torch.where`` on whole samples. ``mask`` has the trees' batch shape."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        return torch.where(mask.view(mask.shape + (1,) * (first.ndim - mask.ndim)), first, second)

    return map_tensors(pick, chosen, otherwise)
