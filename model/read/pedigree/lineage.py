"""Animals and their parents as a file lists them, and the ordered pedigree that they make."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError
from remlbench.model.read.levels import natural_order
from remlbench.model.relationships.groups import Groups
from remlbench.model.relationships.pedigree import Pedigree, kernels


@dataclass
class Lineage:
    """Animals in no particular order; parents are positions, −1 if unknown."""

    names: pa.Array
    sire: np.ndarray
    dam: np.ndarray
    doubled: np.ndarray
    # Whether `dam` holds maternal grandsires instead.
    grandsires: bool = False
    source: str = ""
    notes: list[str] = field(default_factory=list)
    groups: Groups | None = None

    @classmethod
    def of(cls, pedigree: Pedigree) -> "Lineage":
        """What a file of this pedigree lists."""
        listed = pedigree.listed
        grandsires = not listed.all()
        position = np.append(np.cumsum(listed) - 1, -1)
        dam = pedigree.maternal_grandsire if grandsires else pedigree.dam
        names = pa.array(pedigree.ids[listed], pa.large_string())
        parents = position[pedigree.sire[listed]], position[dam[listed]]
        return cls(names, *parents, pedigree.doubled[listed], grandsires)

    def with_founders(self, names: pa.Array) -> "Lineage":
        unknown = np.full(len(names), -1)
        return replace(
            self,
            names=pa.concat_arrays([self.names, names]),
            sire=np.append(self.sire, unknown),
            dam=np.append(self.dam, unknown),
            doubled=np.append(self.doubled, np.zeros(len(names), bool)),
        )

    def pedigree(self, inbreeding: bool) -> Pedigree:
        """Sorted by generation and then id, so that the order of the file leaves no trace."""
        names, sire, dam, doubled = self.names, self.sire, self.dam, self.doubled
        order = natural_order(names)
        if self.grandsires:
            # A dam of its own for each animal gives exactly the sire and maternal-grandsire rules.
            offspring = order[dam[order] >= 0]
            dams = len(names) + np.arange(len(offspring))
            names = pa.concat_arrays([names, self._names_of_dams(offspring)])
            sire, dam = np.append(sire, dam[offspring]), np.full(len(names), -1)
            dam[offspring] = dams
            order, doubled = np.append(order, dams), np.append(doubled, np.zeros(len(dams), bool))
        elif doubled.any():
            # The one parent of a doubled haploid gave it all its genes, not half of them.
            alone, parent = doubled & (np.minimum(sire, dam) < 0), np.maximum(sire, dam)
            sire, dam = np.where(alone, parent, sire), np.where(alone, parent, dam)
        generation = kernels().generations(sire.astype(np.int32), dam.astype(np.int32))
        if (generation < 0).any():
            raise InputError(
                f"{self.source}: the pedigree has a loop, each animal here being a parent of the "
                f"next: {self._loop(generation < 0)}. Correct one of these parents or make it "
                "unknown. A loop often comes from an id that was used twice."
            )
        order = order[np.argsort(generation[order], kind="stable")]
        position = np.full(len(order) + 1, -1)
        position[order] = np.arange(len(order))
        ids = names.take(order).to_numpy(zero_copy_only=False)
        parents = position[sire[order]], position[dam[order]]
        listed = order < len(self.names)
        pedigree = Pedigree(ids, *parents, inbreeding, doubled=doubled[order], listed=listed)
        pedigree.ids, pedigree.generation = ids, generation[order]
        return pedigree

    def _names_of_dams(self, offspring: np.ndarray) -> pa.Array:
        prefix = "dam of "
        while pc.any(pc.starts_with(self.names, prefix)).as_py():
            prefix = f"unlisted {prefix}"
        return pc.utf8_replace_slice(self.names.take(offspring), 0, 0, prefix)

    def _loop(self, stuck: np.ndarray) -> str:
        """An animal that cannot be placed has such a parent, so going up must come round."""
        path: dict[int, int] = {}
        i = int(stuck.argmax())
        while i not in path:
            path[i] = len(path)
            i = int(self.sire[i] if self.sire[i] >= 0 and stuck[self.sire[i]] else self.dam[i])
        names = self.names.take([*list(path)[path[i] :], i][::-1]).to_pylist()
        if len(names) > 60:
            names = [*names[:30], f"({len(names) - 60:,} more)", *names[-30:]]
        return " -> ".join(names)
