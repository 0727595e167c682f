"""The columns on which random coefficients are taken, from a formula."""

import itertools

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError
from remlbench.model.fixed.coding import code, is_factor
from remlbench.model.fixed.formula import Terms, parse
from remlbench.model.jet import Array
from remlbench.model.spec import Term

MOST_COLUMNS = 500
DEPENDENT = 1e-10
"""A column of which the earlier ones leave less than this share is one of their combinations."""


def parse_effects(formula: str) -> Terms:
    try:
        return parse(formula)
    except InputError as error:
        raise InputError(f"effects{str(error).removeprefix('fixed')}") from None


class Coefficients:
    """The `order` columns of a formula at some rows. Row i has `values[i]` in `index[i]`.

    With an intercept and covariates alone, an unstructured matrix gives the same model on any
    basis. It is then estimated on orthonormal columns, so that a covariate such as a year loses no
    digits, and `to_user` turns those coefficients into the formula's.
    """

    def __init__(self, spec: Term, frame: pd.DataFrame, rows: Array) -> None:
        terms = parse_effects(str(spec.effects))
        try:
            coding = code(terms, frame, rows)
        except InputError as error:
            text = str(error).replace("the fixed effects", "'effects'")
            raise InputError(text.replace("fixed effects:", "effects:")) from None
        self.names, self.order = coding.names, len(coding.names)
        if not 0 < self.order <= MOST_COLUMNS:
            raise InputError(
                f"effects = {spec.effects!r} gives {self.order:,} columns, and there must be from "
                f"1 to {MOST_COLUMNS}. For an effect of each level of a factor, name it in 'by'"
            )
        variables = list(dict.fromkeys(itertools.chain(*terms)))
        factors = [variable for variable in variables if is_factor(variable, frame)]
        self.classes: list[str] | None = None
        """If the columns depend on factors alone, the columns of the records that hold those."""
        if factors == variables:
            self.classes = list(dict.fromkeys(name for v in factors for name in v.columns))
        index = np.column_stack([block.column[block.cells.code] for block in coding.blocks])
        ones = np.ones(len(rows))
        values = np.column_stack([ones if b.values is None else b.values for b in coding.blocks])
        self.index, self.values = np.maximum(index, 0), (values * (index >= 0)).astype(float)
        self.to_user = np.eye(self.order)
        triangle = self._triangle()
        # A `rank` keeps the leading components of a given matrix, which depend on the basis.
        free = not (spec.hold or (spec.rank and spec.covariance))
        if free and spec.structure == "unstructured" and () in terms and not factors:
            self.to_user = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
            self.values, triangle = self.values @ self.to_user, triangle @ self.to_user
        self.products = triangle.T @ triangle * len(rows)
        """The sums of products of the columns."""
        self.root_gram = self.to_user
        """U such that U K U′ has the eigenvalues that are reported, those of the user's K."""

    def dense(self, rows: Array | slice = slice(None)) -> Array:
        index, values = self.index[rows], self.values[rows]
        matrix = np.zeros((len(index), self.order))
        for column, value in zip(index.T, values.T, strict=True):
            matrix[np.arange(len(index)), column] += value
        return matrix

    @property
    def exclusive(self) -> bool:
        """Whether each row is in one column alone, as for the levels of one factor."""
        return self.index.shape[1] == 1

    @property
    def shares(self) -> Array:
        """Of the rows, in each of some `exclusive` columns."""
        return np.bincount(self.index[:, 0], minlength=self.order) / len(self.index)

    def _triangle(self) -> Array:
        """R with R′R the mean products of the columns, which must be independent."""
        if self.exclusive:
            squares = np.bincount(self.index[:, 0], self.values[:, 0] ** 2, self.order)
            triangle = np.diag(np.sqrt(squares))
        else:
            triangle = np.zeros((self.order, self.order))
            for first in range(0, len(self.index), 20_000):
                part = self.dense(slice(first, first + 20_000))
                triangle = np.asarray(np.linalg.qr(np.vstack([triangle, part]), mode="r"))
        left = np.abs(triangle.diagonal())
        for j in np.flatnonzero(left <= DEPENDENT * np.linalg.norm(triangle, axis=0))[:1]:
            raise InputError(
                f"the column '{self.names[j]}' of 'effects' is zero, or a combination of those "
                "before it, so its variance cannot be told from theirs. Leave it out"
            )
        return triangle / np.sqrt(len(self.index))
