"""The engine for designs that rotate into groups of independent rows (see `rotation`).

    −2 log L = (n − p) log 2π + log|X′X| + Σ nᵍ log|Vᵍ| + tr(Vᵍ⁻¹ Sᵍ),   Vᵍ = dᵍG + E

One transformation T makes every T Vᵍ T′ diagonal, with elements λᵍ. A balanced design has two
groups, so it costs the same at any size.
"""

from functools import cached_property
from typing import Any

import numpy as np

from remlbench.estimators.likelihood.rotation import Rotation
from remlbench.model.blocks import entry_map
from remlbench.model.design import Design
from remlbench.model.jet import Array


class SpectralEngine:
    name = "spectral"
    inverts_residual = False

    def __init__(self, design: Design, most: int | None = None) -> None:
        self.rotation = rotation = Rotation(design, most)
        self.c, self.counts, self.d = rotation.c, rotation.counts, rotation.d
        self.least = float(self.d.min())
        self.powers = self.d ** np.arange(3)[:, None]
        self.pairs = []
        self.maps: list[Any] = []
        self.linking = [term is rotation.term for term in design.terms.values()]
        for name, term in design.terms.items():
            if term is rotation.term:
                pairs, mapping = entry_map(term, *np.divmod(np.arange(self.c**2), self.c))
            else:
                pairs, mapping = rotation.blocks.pairs[name], rotation.blocks.maps[name]
            self.pairs.append(pairs)
            self.maps.append(mapping.toarray() if np.prod(mapping.shape) < 20_000 else mapping)
        self.rows = float(self.counts.sum())

    def bind(self, y: Array) -> Array:
        return self.rotation.squares(y)

    def matrices(self, entries: list[Array]) -> tuple[Array, Array]:
        """G and E."""
        both = np.zeros((2, self.c * self.c))
        for mapping, values, linking in zip(self.maps, entries, self.linking, strict=True):
            both[0 if linking else 1] += mapping @ values
        return both[0].reshape(self.c, -1), both[1].reshape(self.c, -1)

    def evaluate(
        self, data: Array, entries: list[Array], reduced: bool
    ) -> "SpectralEvaluation | None":
        G, E = self.matrices(entries)
        V = self.least * G + E
        if self.c == 1:
            if not V[0, 0] > 0:
                return None
            root = np.sqrt(V)
            T, values = 1 / root, G[0] / V[0]
        else:
            try:
                root = np.linalg.cholesky(V)
            except np.linalg.LinAlgError:
                return None
            if (root.diagonal() ** 2 < 1e-14 * V.diagonal()).any():
                return None
            T, values = np.linalg.inv(root), np.zeros(self.c)
            if len(self.d) > 1:
                values, vectors = np.linalg.eigh(T @ G @ T.T)
                T = vectors.T @ T
        spectrum = 1 + (self.d - self.least)[:, None] * values
        if not spectrum.min() > 0:
            return None
        logdet = 2 * self.rows * np.log(root.diagonal()).sum()
        return SpectralEvaluation(self, T, spectrum, T @ data @ T.T, logdet)

    def work(self, reduced: bool) -> float:
        return float(len(self.d) * self.c**3)


class SpectralEvaluation:
    partial = False

    def __init__(
        self, engine: SpectralEngine, T: Array, spectrum: Array, squares: Array, logdet: float
    ) -> None:
        self.engine, self.T, self.squares = engine, T, squares
        self.precision = 1 / spectrum
        self.quadratic = float((squares.diagonal(axis1=1, axis2=2) * self.precision).sum())
        logdet += engine.counts @ np.log(spectrum).sum(axis=1)
        self.loglik = -float(engine.rotation.constant + logdet + self.quadratic) / 2

    def project(self, vectors: Array) -> Array:
        """P times each column."""
        rotation = self.engine.rotation
        rest = self.precision[-1] * rotation.has_rest
        found = np.empty(vectors.shape)
        for j, vector in enumerate(vectors.T):
            Y, rows = rotation.contrasts(vector)
            weighed = Y @ self.T.T * rest
            if len(rows):
                group = rotation.groups(len(rows))
                weighed += rotation.unturned(rows @ self.T.T * (self.precision[group] - rest))
            found[:, j] = (weighed @ self.T).ravel()
        return found

    @cached_property
    def _weighed(self) -> Array:
        """Vᵍ⁻¹ Sᵍ Vᵍ⁻¹ on the diagonal scale, one row for each group."""
        weighed = self.squares * self.precision[:, :, None] * self.precision[:, None, :]
        return weighed.reshape(len(weighed), -1)

    def gradient(self) -> list[Array]:
        engine, c = self.engine, self.engine.c
        each = self._weighed.copy()
        each[:, :: c + 1] -= engine.counts[:, None] * self.precision
        both = self.T.T @ (engine.powers[:2] @ each).reshape(2, c, c) @ self.T / 2
        return [
            both[int(linking)].ravel() @ mapping
            for mapping, linking in zip(engine.maps, engine.linking, strict=True)
        ]

    def _turned(self, directions: list[Array]) -> tuple[Array, Array]:
        """The changes of G or E on the diagonal scale, and which of them are of G."""
        engine = self.engine
        flat = np.concatenate([d @ m.T for m, d in zip(engine.maps, directions, strict=True)])
        linking = np.repeat(engine.linking, [len(d) for d in directions])
        return self.T @ flat.reshape(-1, engine.c, engine.c) @ self.T.T, linking

    @staticmethod
    def _select(products: Array, turned: Array, linking: Array) -> Array:
        """From the products for each power of d, the one that belongs to each pair."""
        p = len(turned)
        flat = turned.reshape(p, turned.shape[1] ** 2)
        every = products.reshape(3, *flat.shape) @ flat.T
        power = linking[:, None].astype(int) + linking
        return every[power, np.arange(p)[:, None], np.arange(p)] / 2

    def average_information(self, directions: list[Array]) -> Array:
        turned, linking = self._turned(directions)
        c = self.engine.c
        weights = self.engine.powers[:, None, :] * self.precision.T
        kernels = (weights @ self._weighed).reshape(3, c, c, c)
        products = (turned.transpose(1, 0, 2) @ kernels).transpose(0, 2, 1, 3)
        return self._select(products, turned, linking)

    def expected_information(self, directions: list[Array]) -> Array:
        turned, linking = self._turned(directions)
        weights = (self.engine.powers * self.engine.counts)[:, None, :] * self.precision.T
        return self._select(turned * (weights @ self.precision)[:, None], turned, linking)
