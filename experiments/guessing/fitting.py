"""Fit the rules' weights, as a multinomial logistic regression over each file's layouts."""

from collections.abc import Collection, Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

from cran_torch.files.evidence import probe, stated_sizes
from cran_torch.files.formats import MAX_GIB, opened
from cran_torch.files.guessing import WORDS, Judge, Layout
from cran_torch.files.selection import select
from cran_torch.files.survey import survey

from .saving import Case, roles

# The variance of the weights' Gaussian prior.
_PRIOR = 1.0


class Layouts:
    """Every layout of some files, in rows, with the rules' numbers in columns.

    Files whose right layout is not among them are left out.
    """

    def __init__(self, cases: Iterable[Case]) -> None:
        blocks, self.readings, self.right = [], [], []
        for case in cases:
            with opened(case.path, MAX_GIB) as file:
                selection = select(file.root, case.variable)
                names = [case.path.name, selection.name]
                stated = stated_sizes(survey(file.root, values=True), names)
                judge = Judge(selection, stated, probe(selection))
            layouts = list(judge.layouts())
            words = list(map(_words, layouts))
            if case.words in words:
                rules = judge.rules(layouts)
                blocks.append(sparse.csr_array(np.hstack(list(rules.values()))))
                self.readings.append(np.array([hash(roles(each)) for each in words]))
                self.right.append(words.index(case.words))
        self.rules = list(rules)
        self.terms = sparse.vstack(blocks, format="csr")
        self.counts = [len(each) for each in self.readings]
        self.starts = np.cumsum([0, *self.counts[:-1]])

    def fit(self, without: Collection[str] = (), start: NDArray | None = None) -> NDArray:
        """The likeliest weights, ``[rules, WORDS]``, to two decimals."""
        kept = np.repeat([rule not in without for rule in self.rules], len(WORDS))
        right = self.terms[self.starts + self.right].sum(0)

        def loss(weights: NDArray) -> tuple[float, NDArray]:
            odds = np.exp(self.terms @ weights)
            totals = np.add.reduceat(odds, self.starts)
            value = np.log(totals).sum() + (weights / (2 * _PRIOR) - right) @ weights
            expected = (odds / np.repeat(totals, self.counts)) @ self.terms
            return value, (expected - right + weights / _PRIOR) * kept

        first = kept * (0.0 if start is None else start.ravel())
        found = optimize.minimize(loss, first, jac=True, method="L-BFGS-B", tol=1e-8)
        return found.x.reshape(-1, len(WORDS)).round(2) + 0.0

    def among_three(self, weights: NDArray) -> int:
        """In how many files the right reading is among the first three."""
        scores = np.split(self.terms @ weights.ravel(), self.starts[1:])
        return sum(
            readings[right] in list(dict.fromkeys(readings[np.argsort(-score, kind="stable")]))[:3]
            for score, readings, right in zip(scores, self.readings, self.right, strict=True)
        )


def _words(layout: Layout) -> tuple[str, ...]:
    return tuple(
        "({0} {1}={3})".format(*axis, *axis.values()) if len(axis) > 1 else next(iter(axis))
        for axis in layout
    )
