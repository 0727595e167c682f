"""The eigenvalues of the covariances among the corrected family means, from the design alone.

They give the distribution of the sum of squares between families. One set serves all the points:
each subject counts by the share of the points at which it is recorded.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from remlbench.estimators.methods.variogram.layout import Layout
from remlbench.estimators.methods.variogram.nest import CHUNK, NOTHING

# Beyond so many families, or so much work (families × animals), the matrices are only probed.
MOST_FAMILIES, AFFORDABLE = 150, 300_000
PROBES = 8


class Spectrum(NamedTuple):
    """The eigenvalues of the signal, the noise along each eigenvector, and how often each occurs.

    `crossed` is the sum of the squared relationships between the means and the deviations of
    subjects from them. It is zero unless a family is closer to some members of another.
    """

    signal: np.ndarray
    noise: np.ndarray
    counts: np.ndarray
    crossed: float


class FamilyMeans:
    """Products with the covariances of √n_s (ȳ_s − ȳ), per unit of each variance.

    The *noise* is what members of a family do not share, and the *signal* is the rest.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, design, families = layout, layout.design, layout.families
        sizes = layout.subjects.sizes.mean(axis=1)
        self._seen = layout.subjects.seen.mean(axis=1)
        self._per_size = 1 / sizes
        self._sum = _incidence(layout.subjects.cluster, len(sizes), self._seen).T
        self._mean = np.sqrt(sizes / sizes.sum())[:, None]
        if layout.correction.effects:
            subjects = len(families.family)
            self._of_subject = _incidence(design.subject, subjects)
            family = np.full(subjects, -1)
            family[layout.members] = layout.subjects.cluster
            family, weight = family[design.subject], layout.in_cell / layout.points
            seen = np.minimum(np.bincount(design.subject, None, subjects) / layout.points, 1.0)
            seen[layout.members] = self._seen
            self._noise = 1 / np.maximum(seen, NOTHING)[:, None]
            animal, self._members = families.animal, layout.members
        else:
            family, weight = layout.subjects.cluster, self._seen
            animal, self._members = layout.animal, np.arange(len(family))
        self._of_family = _incidence(family, len(sizes), weight / np.sqrt(sizes)[family])
        self._of_animal = _incidence(animal, len(families.pedigree))
        self.size = max(len(family), len(families.pedigree))

    def times(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Signal @ x and noise @ x, stacked, and `crossed` for these combinations of the means."""
        step = max(CHUNK // self.size, 1)
        parts = [self._times(x[:, i : i + step]) for i in range(0, x.shape[1], step)]
        return np.concatenate([part[0] for part in parts], axis=2), sum(part[1] for part in parts)

    def _times(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        layout, x = self.layout, self._centred(x)
        v = self._of_family @ x
        if layout.correction.effects:
            v = self._of_subject.T @ layout.correction.project(v)
        shared, own = layout.families.shares
        related = self._of_animal @ layout.families.pedigree.multiply(self._of_animal.T @ v)
        related -= (own - shared) * v
        inside = related[self._members]
        crossed = (self._seen @ inside**2 - self._per_size @ (self._sum @ inside) ** 2).sum()
        if not layout.correction.effects:
            return np.array([self._centred(self._of_family.T @ related), x]), crossed
        back = (layout.correction.project(self._of_subject @ u) for u in (related, self._noise * v))
        return np.array([self._centred(self._of_family.T @ u) for u in back]), crossed

    def _centred(self, x: np.ndarray) -> np.ndarray:
        return x - self._mean @ (self._mean.T @ x)


def spectrum(layout: Layout) -> Spectrum:
    """With many families only the leading eigenvalues are found.

    Random probes give the sum and the sum of squares of the others, and three entries with those
    sums stand for them.
    """
    means, n = FamilyMeans(layout), layout.n_families
    if n <= 3 * PROBES or (n <= MOST_FAMILIES and n * means.size <= AFFORDABLE):
        products, crossed = means.times(np.eye(n))
        return Spectrum(*_eigenvalues(*products), np.ones(n), crossed)

    start, probes = np.random.default_rng(0).choice([-1.0, 1.0], (2, n, PROBES))
    leading = np.linalg.qr(means.times(start)[0][0])[0]
    probes -= leading @ (leading.T @ probes)
    probes *= np.sqrt((n - PROBES) / (probes**2).sum())
    frame = np.hstack([leading, probes])  # whose product with its transpose is I on average
    products, crossed = means.times(frame)
    signal, noise = _eigenvalues(*(leading.T @ products[:, :, :PROBES]))
    totals = np.maximum((probes * products[:, :, PROBES:]).sum(axis=(1, 2)), NOTHING)
    squares = (products**2).sum(axis=(1, 2)) - [signal @ signal, noise @ noise]
    values = np.maximum(squares / totals, totals / (n - PROBES))
    with_signal, with_noise = totals / values
    both = min(with_signal, with_noise)
    return Spectrum(
        np.append(signal, [values[0], values[0], 0.0]),
        np.append(noise, [values[1], 0.0, values[1]]),
        np.append(np.ones(PROBES), [both, with_signal - both, with_noise - both]),
        crossed,
    )


def _eigenvalues(signal: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(signal)
    return values, np.maximum(((noise @ vectors) * vectors).sum(axis=0), 0.0)


def _incidence(level: np.ndarray, levels: int, value: np.ndarray | None = None) -> sparse.csr_array:
    """A row for each entry of `level`, which is empty where that is −1."""
    has = level >= 0
    entries = np.ones(has.sum()) if value is None else value[has]
    return sparse.csr_array((entries, level[has], np.append(0, has.cumsum())), (len(level), levels))
