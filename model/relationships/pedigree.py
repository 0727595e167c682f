"""A pedigree and its relationship matrix A = T diag(d) T′, which is never formed."""

import warnings
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.relationships.protocol import Precision, Relationship

# Completely inbred parents leave no Mendelian variance, and A then has no inverse. At this floor
# the change to A and the rounding in A⁻¹ are equally small.
SMALLEST_MENDELIAN = 1e-8


def kernels() -> ModuleType:
    """The compiled loops, imported late so that a model without a pedigree does not wait."""
    from remlbench.model.relationships import pedigree_kernels

    return pedigree_kernels


@cache
def _first_numbers() -> np.ndarray:
    """Studies that draw a small pedigree for each replicate would spell these again and again."""
    return np.array([*map(str, range(1, 10_001))], dtype=object)


def _numbered(count: int) -> np.ndarray:
    """The ids 1 to `count`."""
    first = _first_numbers()[:count]
    return np.append(first, np.array([*map(str, range(len(first) + 1, count + 1))], dtype=object))


class Pedigree(Relationship):
    """Animals with parents before offspring; `sire` and `dam` are positions, −1 if unknown.

    `ids` default to 1..n. With `inbreeding=False`, d is what it would be if no parent were inbred.

    `doubled` flags doubled haploids. Each comes from one plant, which is both its sire and its dam,
    or else from an F1 of its own between the two. `listed` is False for the dams that stand between
    an animal and its maternal grandsire, whom the user never named.
    """

    def __init__(
        self,
        ids: Any,
        sire: Any,
        dam: Any,
        inbreeding: bool = True,
        *,
        doubled: Any = None,
        listed: Any = None,
    ) -> None:
        self._ids = ids
        self.sire = np.array(sire, dtype=np.int32)
        self.dam = np.array(dam, dtype=np.int32)
        self.allows_for_inbreeding = inbreeding
        n = len(self.sire)
        self.doubled = np.zeros(n, bool) if doubled is None else np.array(doubled, dtype=bool)
        self.listed = np.ones(n, bool) if listed is None else np.array(listed, dtype=bool)
        # The kernels do not check their indices.
        if self.doubled.shape != (n,) or self.listed.shape != (n,):
            raise InputError("'doubled' and 'listed' need one flag for each animal")
        if len(self.dam) != n or (ids is not None and len(ids) != n):
            raise InputError("a pedigree needs one id, one sire and one dam for each animal")
        for parent in (self.sire, self.dam):
            if ((parent < -1) | (parent >= np.arange(n))).any():
                raise InputError("a parent must be −1 or the position of an earlier animal")

    def __len__(self) -> int:
        return len(self.sire)

    @property
    def is_numbered(self) -> bool:
        """Whether the ids are 1, 2, ... in order."""
        return self._ids is None

    def __repr__(self) -> str:
        return f"<Pedigree of {self.listed.sum():,} animals>"

    def replace(
        self, *, sire: Any = None, dam: Any = None, inbreeding: bool | None = None
    ) -> "Pedigree":
        """The same animals with other parents, or with inbreeding allowed for or not."""
        return Pedigree(
            self._ids,
            self.sire if sire is None else sire,
            self.dam if dam is None else dam,
            self.allows_for_inbreeding if inbreeding is None else inbreeding,
            doubled=self.doubled,
            listed=self.listed,
        )

    @cached_property
    def ids(self) -> np.ndarray:  # type: ignore[override]
        if self._ids is None:
            return _numbered(len(self))
        values = self._ids.tolist() if hasattr(self._ids, "tolist") else self._ids
        return np.array(list(map(str, values)), dtype=object)

    @cached_property
    def generation(self) -> np.ndarray:
        """0 for founders, else one more than the later parent."""
        return kernels().generations(self.sire, self.dam)

    @cached_property
    def depth(self) -> int:
        """Generations in the longest line, the founders included."""
        return int(self.generation.max(initial=-1)) + 1

    @cached_property
    def inbreeding(self) -> np.ndarray:
        """Wright's F of each animal, whether or not d allows for it."""
        return self._inbreeding_and_gain[0]

    @cached_property
    def _inbreeding_and_gain(self) -> tuple[np.ndarray, np.ndarray]:
        children = np.flatnonzero((self.sire >= 0) & (self.dam >= 0))
        sires = self.sire[children]
        children = children[np.argsort(self.generation[sires] * np.int64(len(self)) + sires)]
        return kernels().inbreeding(self.sire, self.dam, self.doubled, children, self.generation)

    @cached_property
    def mendelian(self) -> np.ndarray:
        """d = 1/2 − (F_sire + F_dam)/4, with F = −1 for an unknown parent.

        A doubled haploid has 1 − a(sire, dam)/2 more, which brings its diagonal of A to 2.
        """
        f = np.append(self.inbreeding if self.allows_for_inbreeding else np.zeros(len(self)), -1.0)
        d = 0.5 - 0.25 * (f[self.sire] + f[self.dam])
        fixed = np.flatnonzero(d < SMALLEST_MENDELIAN)
        if self.doubled.any():
            selfed = (self.sire == self.dam) & (self.sire >= 0)
            allowed = self.allows_for_inbreeding
            d += self._inbreeding_and_gain[1] if allowed else self.doubled * (1 - selfed / 2)
            # That a cross of doubled haploids does not segregate is no news to whoever made it.
            fixed = np.flatnonzero((d > 1e-14) & (d < SMALLEST_MENDELIAN))
        if len(fixed):
            warnings.warn(
                f"{len(fixed):,} animals, from '{self.ids[fixed[0]]}' on, have completely inbred "
                f"parents. Their Mendelian variance is taken as {SMALLEST_MENDELIAN:g} instead of "
                "0, so that the relationship matrix has an inverse.",
                InputWarning,
                stacklevel=2,
            )
        return np.maximum(d, SMALLEST_MENDELIAN)

    @cached_property
    def _mendelian_sd(self) -> np.ndarray:
        return np.sqrt(self.mendelian)

    @cached_property
    def logdet(self) -> float:
        """log|A|."""
        return float(np.log(self.mendelian).sum())

    def inverse(self) -> sparse.csc_array:
        """A⁻¹, both triangles."""
        rows, columns, values = kernels().inverse_entries(self.sire, self.dam, self.mendelian)
        return sparse.csc_array((values, (rows, columns)), shape=(len(self), len(self)))

    def multiply(self, matrix: np.ndarray) -> np.ndarray:
        """A @ matrix."""
        x = self._workspace(matrix)
        kernels().ascend(self.sire, self.dam, x)
        kernels().descend(self.sire, self.dam, self.mendelian, x)
        return x.reshape(np.shape(matrix))

    def drop(self, deviates: np.ndarray) -> np.ndarray:
        """T √d @ deviates: independent unit deviates become values with covariance A."""
        x = self._workspace(deviates)
        kernels().descend(self.sire, self.dam, self._mendelian_sd, x)
        return x.reshape(np.shape(deviates))

    def positions(self, labels: Any) -> np.ndarray:
        """Where each label is in the pedigree; −1 for a null."""
        if isinstance(getattr(labels, "dtype", None), pd.CategoricalDtype):
            coded = pd.Categorical(labels)
            codes, distinct = coded.codes, coded.categories
        else:
            codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
        names = np.array(list(map(str, distinct.tolist())), dtype=object)
        found = np.append(self._index.get_indexer(pd.Index(names, dtype=object)), -1)[codes]
        absent = codes[(found < 0) & (codes >= 0)]
        if len(absent):
            raise InputError(f"animal '{names[absent[0]]}' is not in the pedigree")
        return found

    def to_frame(self) -> pd.DataFrame:
        """Columns id, sire and dam as text, null where a parent is unknown.

        Unlisted dams have rows too. If there are doubled haploids, a column isDH is 1 for them.
        """
        ids = np.append(self.ids, np.array([None]))
        frame = pd.DataFrame({"id": self.ids, "sire": ids[self.sire], "dam": ids[self.dam]})
        return frame.assign(isDH=self.doubled.astype(int)) if self.doubled.any() else frame

    @property
    def maternal_grandsire(self) -> np.ndarray:
        """The position of each dam's sire, −1 if unknown."""
        return np.append(self.sire, -1)[self.dam]

    def pruned(self, keep: np.ndarray) -> tuple["Pedigree", np.ndarray]:
        """A smaller pedigree with the same A among the kept animals, and the new positions.

        Only ancestors that link kept animals stay; the position of the others is −1.
        """
        if np.shape(keep) != (len(self),):
            raise ValueError("'keep' needs one flag for each animal")
        sire, dam, mendelian = self.sire.copy(), self.dam.copy(), self.mendelian.copy()
        stays = np.flatnonzero(kernels().prune(sire, dam, mendelian, np.array(keep, dtype=bool)))
        position = np.full(len(self) + 1, -1, dtype=np.int32)
        position[stays] = np.arange(len(stays))
        ids = stays + 1 if self._ids is None else np.asarray(self._ids)[stays]
        smaller = Pedigree(
            ids,
            position[sire[stays]],
            position[dam[stays]],
            self.allows_for_inbreeding,
            doubled=self.doubled[stays],
            listed=self.listed[stays],
        )
        if "ids" in self.__dict__:
            smaller.ids = self.ids[stays]
        # Neither follows any longer from the parents that are left.
        smaller.mendelian = mendelian[stays]
        if "inbreeding" in self.__dict__:
            smaller.inbreeding = self.inbreeding[stays]
        return smaller, position[:-1]

    def precision(self) -> Precision:
        return Precision(self.inverse().tocoo(), self.logdet)

    def diagonal(self) -> np.ndarray:
        return 1 + self.inbreeding if self.allows_for_inbreeding else super().diagonal()

    def mean_diagonal(self, members: np.ndarray) -> float:
        return 1 + float(self.inbreeding[members].mean()) * self.allows_for_inbreeding

    def through_parents(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, float] | None:
        childless = np.ones(len(self) + 1, dtype=bool)
        childless[self.sire] = childless[self.dam] = False
        own = self.mendelian[members]
        if not (childless[members].all() and np.ptp(own) == 0 and np.bincount(members).max() == 1):
            return None
        parents = np.concatenate([self.sire[members], self.dam[members]])
        known = parents >= 0
        return np.tile(np.arange(len(members)), 2)[known], parents[known], float(own[0])

    def independent(self, members: np.ndarray) -> np.ndarray | None:
        founders = (self.generation[members] == self.generation.min()).all()
        return self.mendelian[members] if founders else None

    def kinship(self, first: np.ndarray, second: np.ndarray) -> float:
        pair = np.stack([first, second])
        is_parent = ((self.dam[pair] == pair[::-1]) | (self.sire[pair] == pair[::-1])).any(axis=0)
        return 0.5 if 2 * is_parent.sum() > len(is_parent) else 0.0

    def _workspace(self, matrix: np.ndarray) -> np.ndarray:
        x = np.array(matrix, dtype=np.float64, order="C")
        if len(x) != len(self):
            raise ValueError(f"{len(x)} rows for a pedigree of {len(self)} animals")
        return x.reshape(len(x), x.size // max(len(x), 1))
