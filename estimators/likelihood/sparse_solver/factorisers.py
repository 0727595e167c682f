"""Numerical Cholesky factorisation by CHOLMOD, or by SciPy's SuperLU where that is absent."""

import functools
import sys
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from remlbench.model.jet import Array

SUPERNODAL_FROM = 60
"""Operations for each element of the factor above which dense blocks repay their overhead."""


def _mode(density: float) -> str:
    return "supernodal" if density > SUPERNODAL_FROM else "simplicial"


class Cholmod04:
    """Factorises, again and again, lower triangles with one pattern that is already ordered.

    This is CHOLMOD through the interface of scikit-sparse 0.4.
    """

    def __init__(self, lower: sparse.csc_matrix, density: float) -> None:
        from sksparse import cholmod

        self._factor = cholmod.analyze(lower, mode=_mode(density), ordering_method="natural")
        self._refusal = cholmod.CholmodNotPositiveDefiniteError

    @staticmethod
    def ordering(pattern: sparse.csc_matrix) -> Array:
        from sksparse import cholmod

        return cholmod.analyze(pattern, mode="simplicial").P()

    def factorise(self, lower: sparse.csc_matrix) -> float:
        """log|C|, or NaN if the matrix is not positive definite."""
        try:
            self._factor.cholesky_inplace(lower)
        except self._refusal:
            return np.nan
        with np.errstate(all="ignore"):
            return float(self._factor.logdet())

    def solve(self, right: Array) -> Array:
        return self._factor.solve_A(np.asfortranarray(right))

    def lower(self) -> sparse.csc_matrix:
        return self._factor.L()


class Cholmod05:
    """The same factor through the interface of scikit-sparse 0.5."""

    def __init__(self, lower: sparse.csc_matrix, density: float) -> None:
        from sksparse import cholmod

        self._analysis = cholmod.CholeskyFactor(
            lower, lower=True, order="natural", supernodal_mode=_mode(density)
        )
        self._refusal = cholmod.CholmodNotPositiveDefiniteError
        self._warning = cholmod.CholmodWarning

    @staticmethod
    def ordering(pattern: sparse.csc_matrix) -> Array:
        from sksparse import cholmod

        return cholmod.CholeskyFactor(pattern, supernodal_mode="simplicial").get_perm()

    def factorise(self, lower: sparse.csc_matrix) -> float:
        # In 0.5.0 a factor loses its supernodes once used, so each starts from the analysis.
        self._factor = self._analysis.copy()
        try:
            self._factor.factorize(lower, ldl=False)
        except self._refusal:
            return np.nan
        # With a reciprocal condition number of zero it would refuse to solve.
        return float(self._factor.logdet()) if self._factor.rcond > 0 else np.nan

    def solve(self, right: Array) -> Array:
        # It takes a wide range of pivots for near singularity, but a small variance gives one too.
        with warnings.catch_warnings(action="ignore", category=self._warning):
            return self._factor.solve(right)

    def lower(self) -> sparse.csc_matrix:
        return self._factor.get_factor(kind="LL", lower=True)


class SuperLU:
    """The same factor, more slowly: LU without pivoting is LDL′."""

    def __init__(self, lower: sparse.csc_matrix, density: float) -> None:
        self._lu: Any = None

    @staticmethod
    def ordering(pattern: sparse.csc_matrix) -> Array:
        """Minimum degree, with dense rows set aside because they make it quadratic."""
        from scipy.sparse.linalg import spilu

        degree = np.diff(pattern.indptr)
        thin = degree <= max(16, 10 * np.sqrt(len(degree)))
        rest = np.flatnonzero(thin)
        if len(rest):
            matrix = (pattern[rest][:, rest] != 0) + sparse.identity(len(rest)) * 4.0 * len(degree)
            # Dropping every element makes this cost little more than the ordering itself.
            dropped = spilu(
                matrix.tocsc(),
                drop_tol=1.0,
                fill_factor=1,
                permc_spec="MMD_AT_PLUS_A",
                **_SYMMETRIC,
            )
            rest = rest[np.argsort(dropped.perm_c)]
        return np.concatenate([rest, np.flatnonzero(~thin)])

    def factorise(self, lower: sparse.csc_matrix) -> float:
        from scipy.sparse.linalg import splu

        whole = (lower + sparse.tril(lower, -1).T).tocsc()
        try:
            self._lu = splu(whole, permc_spec="NATURAL", **_SYMMETRIC)
        except RuntimeError as error:
            if "malloc" in str(error).lower():  # which says nothing about the matrix
                raise MemoryError(str(error)) from None
            return np.nan
        self._pivots = self._lu.U.diagonal()
        if (self._lu.perm_r != np.arange(len(self._pivots))).any() or not self._pivots.min() > 0:
            return np.nan
        return float(np.log(self._pivots).sum())

    def solve(self, right: Array) -> Array:
        return self._lu.solve(right)

    def lower(self) -> sparse.csc_matrix:
        return (self._lu.L @ sparse.diags(np.sqrt(self._pivots))).tocsc().sorted_indices()


_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


Factoriser = type[Cholmod04] | type[Cholmod05] | type[SuperLU]

_INTERFACES: dict[str, Factoriser] = {"0.4": Cholmod04, "0.5": Cholmod05}


def available() -> tuple[Factoriser, str]:
    """The fastest factoriser that works here and, if that is SciPy's, the reason."""
    try:
        import sksparse.cholmod
    except Exception as error:  # one built for another NumPy raises ValueError, for example
        if isinstance(error, ModuleNotFoundError) and error.name == "sksparse":
            return SuperLU, "scikit-sparse is not installed"
        return SuperLU, f"scikit-sparse does not load ({' '.join(str(error).split())})"
    version = getattr(sksparse, "__version__", "of unknown version")
    series = ".".join(version.split(".")[:2])
    if series not in _INTERFACES:
        return SuperLU, f"remlbench does not know the interface of scikit-sparse {version}"
    return _INTERFACES[series], ""


@functools.cache
def factoriser() -> Factoriser:
    """The factoriser in use. A process that has to do without CHOLMOD says so once."""
    kind, reason = available()
    if reason:
        print(
            f"{reason}, so SciPy stands in for CHOLMOD: the same results, more slowly. "
            f"For CHOLMOD, install scikit-sparse {' or '.join(_INTERFACES)}; "
            "the manual's installation page says how.",
            file=sys.stderr,
        )
    return kind
