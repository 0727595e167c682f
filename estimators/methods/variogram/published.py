"""The sample variograms and their approximate expectations, as Jaffrézic et al. give them.

With n_sa subjects of family s at point a and n_sab at both a and b, Appendix A reads

    v1_a  = S/((S − 1) Σ n_sa) Σ n_sa (ȳ_sa − ȳ_a)²                       → G_aa + E_aa S/Σ n_sa
    v1_ab = S/((S − 1) Σ n_sab) Σ n_sab ½[(ȳ_sa − ȳ_a) − (ȳ_sb − ȳ_b)]²
          → ½(G_aa + G_bb) − G_ab + (α_ab E_aa + α_ba E_bb − 2β_ab E_ab)/(2 Σ n_sab)

with α_ab = Σ n_sab/n_sa and β_ab = Σ n_sab²/(n_sa n_sb). Equations 7 and 9 give E. G and E are
covariances between and within families.
"""

import numpy as np

from remlbench.estimators.methods.variogram.layout import Components, Found, Layout
from remlbench.estimators.methods.variogram.nest import leave_one_out, ratio
from remlbench.estimators.protocol import Unsupported


def diagonal(stack: np.ndarray) -> np.ndarray:
    """The diagonals, as columns."""
    return np.diagonal(stack, axis1=-2, axis2=-1)[..., None]


def symmetric(stack: np.ndarray) -> np.ndarray:
    return 0.5 * (stack + stack.swapaxes(-2, -1))


class Published:
    """The counts of one layout, and from them the estimates for any response."""

    def __init__(self, layout: Layout) -> None:
        if layout.weighted:
            raise Unsupported('the published variogram has no weights; use expectation = "exact"')
        self.layout = layout
        nest = layout.subjects
        self.on_diagonal = np.eye(layout.points, dtype=bool)
        self.pairs = leave_one_out(nest.pairs)
        self.freedom = leave_one_out(nest.freedom)
        self.per_freedom = ratio(1.0, self.freedom[0], 0.0)
        self.alpha = leave_one_out(
            nest.products(nest.seen * nest.per_size[nest.cluster], nest.seen)
        )
        self.beta = self.freedom - self.pairs + 2 * symmetric(self.alpha)
        families = nest.clusters_with_pairs.sum(axis=0)
        self.per_pair = ratio(ratio(families, families - 1), self.pairs)
        # Traits of different sexes have no variogram, but their family means still covary.
        self.apart = families < 2
        present = (nest.sizes > 0).astype(float)
        shared = present.T @ present
        self.per_weight = ratio(ratio(shared, shared - 1), leave_one_out(layout.family_weights))
        self.noise = ratio(leave_one_out(layout.overlap), leave_one_out(layout.family_weights))

    def __call__(self, residuals: np.ndarray, hold: bool) -> Found:
        """With `hold`, the jackknife keeps the sums between families at their expectations."""
        layout, nest = self.layout, self.layout.subjects
        of_families, of_subjects = layout.deviations(residuals[:, None])
        between, within = self._sums(of_families, of_subjects)
        weighted = of_families[:, 0] * np.sqrt(nest.sizes)
        products = leave_one_out(nest.cluster_products(weighted, weighted))
        v1 = between * self.per_pair
        if layout.families.term is None:
            additive, environment = None, self._covariances(v1)
        else:
            e = self._within(within)
            noise = symmetric(self.alpha * diagonal(e)) - ~self.on_diagonal * self.beta * e
            g = self._covariances(v1 - ratio(noise, self.pairs))
            if self.apart.any():
                g = np.where(self.apart, products * self.per_weight, g)
            if hold:
                plain = products * self.per_weight - self.noise * np.nan_to_num(e[0]) * ~self.apart
                g[1:] -= plain[1:] - plain[0]
            shared, own = layout.families.shares
            additive = g / shared
            environment = e - (own - shared) * additive
        totals = products[0], of_subjects[:, 0].T @ of_subjects[:, 0]
        if layout.rows is None:
            return Found(Components(additive, environment, None), *totals)
        sums = leave_one_out(layout.repeat_products(residuals))
        row = np.where(layout.repeated, ratio(sums, leave_one_out(layout.rows.freedom)), 0.0)
        return Found(Components(additive, environment - row * layout.row_share, row), *totals)

    def respond(self, changes: np.ndarray) -> Components:
        """The changes of the estimates with these of the sums between and within families."""
        e = changes[1] * self.per_freedom
        g = changes[0] * self.per_weight[0] - self.noise[0] * e
        row = None if self.layout.rows is None else np.zeros_like(g)
        if self.layout.families.term is None:
            return Components(None, g, row)
        shared, own = self.layout.families.shares
        return Components(g / shared, e + g * (1 - own / shared), row)

    def _sums(self, of_families: np.ndarray, of_subjects: np.ndarray) -> list[np.ndarray]:
        """Σ ½(d_a − d_b)² over the subjects seen at both points, and Σ d_a² on the diagonal."""
        nest = self.layout.subjects
        sums = []
        for d in (of_families[nest.cluster, 0] * nest.seen, of_subjects[:, 0]):
            products = nest.products(d, d)
            differences = symmetric(nest.products(d * d, nest.seen)) - products
            sums.append(leave_one_out(np.where(self.on_diagonal, products, differences)))
        return sums

    def _within(self, sums: np.ndarray) -> np.ndarray:
        """E, from the expectation ½(n − α_ab)E_aa + ½(n − α_ba)E_bb − freedom·E_ab of the sums."""
        variances = ratio(diagonal(sums), diagonal(self.freedom))
        known = symmetric((self.pairs - self.alpha) * variances)
        return np.where(self.on_diagonal, variances, ratio(known - sums, self.freedom))

    def _covariances(self, variogram: np.ndarray) -> np.ndarray:
        v = diagonal(variogram)
        return np.where(self.on_diagonal, variogram, 0.5 * (v + v.swapaxes(-2, -1)) - variogram)
