"""A relationship of every kind over a pedigree's animals, each beside its textbook matrix."""

import numpy as np
from populations import relationships
from scipy import sparse

from remlbench.model.relationships.clusters import Clusters
from remlbench.model.relationships.inverse import Inverse
from remlbench.model.relationships.markers import Markers
from remlbench.model.relationships.matrix import Matrix
from remlbench.model.relationships.named import Named
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.relationships.spec import RelationshipSpec

KINDS = [
    *("markers", "few markers", "markers with gaps", "blended", "matrix", "clusters", "inverse"),
    *("single step", "singular single step", "single step on a matrix", "dominance"),
]


def outbred(rng, size):
    """Three generations in which sires and dams come from unrelated stock."""
    third = size // 3
    sire, dam = np.full((2, size), -1)
    for i in range(third, size):
        first, side = (0, i % 2) if i < 2 * third else (third, None)
        pool = np.arange(first, first + third)
        if side is None:
            sire[i], dam[i] = (rng.choice(pool[pool % 2 == k][:2]) for k in (0, 1))
        else:
            own = pool[pool % 2 == side]
            sire[i], dam[i] = rng.choice(own[:1]), rng.choice(own[1:3])
    dam[rng.random(size) < 0.1] = -1
    return Pedigree(None, sire, dam)


def genomic(dosages):
    p = np.nanmean(dosages, axis=0) / 2
    Z = np.nan_to_num(dosages - 2 * p)
    return Z @ Z.T / (2 * p @ (1 - p))


def dominance(pedigree):
    a, s, d = relationships(pedigree), pedigree.sire, pedigree.dam
    D = (a[np.ix_(s, s)] * a[np.ix_(d, d)] + a[np.ix_(s, d)] * a[np.ix_(d, s)]) / 4
    np.fill_diagonal(D, 1.0)
    return D


def single_step(A, G, at):
    """Legarra et al. (2009), block by block."""
    regression = A[:, at] @ np.linalg.inv(A[np.ix_(at, at)])
    return A - regression @ A[at] + regression @ G @ regression.T


def of_kind(kind, pedigree, rng):
    """Named relationships, the name of the one that is wanted, and its matrix over the pedigree."""
    n, order = len(pedigree), rng.permutation(len(pedigree))
    A, back = relationships(pedigree)[:-1, :-1], np.argsort(order)
    ids, spec = pedigree.ids[order], RelationshipSpec()

    def markers(rows, count, gaps=0.0):
        dosages = rng.binomial(2, rng.uniform(0.2, 0.8, count), (len(rows), count)).astype(float)
        dosages[1] = dosages[0]  # twins
        dosages[2:][rng.random((len(rows) - 2, count)) < gaps * (np.arange(count) % 2)] = np.nan
        stored = np.nan_to_num(dosages, nan=-1).astype(np.int8)
        return Markers.of(pedigree.ids[rows], np.arange(count).astype(str), stored), genomic(
            dosages
        )

    if kind == "dominance":
        return {}, "dominance", dominance(pedigree)
    if kind.startswith("s"):
        at, blend = order[: n // 2], 0.0 if "singular" in kind else 0.1
        own, G = markers(at, 60)
        base = "A" if "matrix" in kind else "additive"
        named = {"R": Named.of_markers(own, RelationshipSpec(base=base, blend=blend))}
        named |= {"A": Named(Matrix(ids, A[np.ix_(order, order)]), spec)}
        return named, "R", single_step(A, (1 - blend) * G + blend * A[np.ix_(at, at)], at)
    if kind in ("matrix", "inverse", "clusters"):
        if kind == "clusters":
            family = rng.integers(n // 2, size=n)
            A = (family[:, None] == family) * (0.5 + 0.5 * (family % 2)) + np.diag(1 - family % 2)
        shuffled = A[np.ix_(order, order)]
        own = {
            "matrix": lambda: Matrix(ids, shuffled),
            "inverse": lambda: Inverse(ids, sparse.csr_array(pedigree.inverse()[order][:, order])),
            "clusters": lambda: Clusters(ids, sparse.csr_array(shuffled)),
        }[kind]()
        return {"R": Named(own, spec)}, "R", A
    own, G = markers(order, 6 if "few" in kind else 80, 0.2 * ("gaps" in kind))
    blend = 0.2 * (kind == "blended")
    named = {"R": Named.of_markers(own, RelationshipSpec(blend=blend))}
    return named, "R", ((1 - blend) * G + blend * np.eye(n))[np.ix_(back, back)]
