"""The records that a model is fitted to, with their pedigree and other relationships."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError, suggest
from remlbench.model.relationships.dominance import Dominance
from remlbench.model.relationships.groups import Groups
from remlbench.model.relationships.named import Named
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.relationships.protocol import Relationship
from remlbench.model.spec import ADDITIVE, DOMINANCE


@dataclass(frozen=True, eq=False)
class Records:
    """Rows sorted by subject and then time. Traits are floats with NaN gaps, ids are labels."""

    frame: pd.DataFrame
    subject: str
    time: str | None
    pedigree: Pedigree | None
    notes: tuple[str, ...] = ()
    named: Mapping[str, Named] = field(default_factory=dict)
    groups: Groups | None = None

    def relationship(self, name: str) -> Relationship:
        """Those that rest on the pedigree are built here, so that they follow a change of it."""
        if name not in self._relationships:
            self._relationships[name] = self._build(name)
        return self._relationships[name]

    @cached_property
    def _relationships(self) -> dict[str, Relationship]:
        return {}

    def _build(self, name: str) -> Relationship:
        if name in (ADDITIVE, DOMINANCE):
            if self.pedigree is None:
                raise InputError(f"its relationship is {name}, but there is no pedigree")
            return self.pedigree if name == ADDITIVE else Dominance(self.pedigree)
        if name not in self.named:
            hint = suggest(name, [ADDITIVE, DOMINANCE, *self.named])
            raise InputError(f"there is no relationship '{name}'. {hint}")
        own = self.named[name]
        if own.base is None:
            return own.alone
        base = self.relationship(own.base)
        try:
            return own.within(base)
        except InputError as error:
            raise InputError(f"the relationship '{name}': {error}") from None

    def describe(self) -> str:
        """What was read, for the user to hold against what they expected."""
        line = (
            f"Records: {len(self.frame):,} rows on {self.frame[self.subject].nunique():,} subjects"
        )
        if self.time is not None:
            times = np.unique(self.frame[self.time])
            line += f", at {len(times):,} times from {times[0]:g} to {times[-1]:g}"
        lines = [line]
        if self.pedigree is not None:
            pedigree, f = self.pedigree, self.pedigree.inbreeding[self.pedigree.listed]
            depth = f"{pedigree.depth:,} generation{'s' * (pedigree.depth != 1)}"
            line = f"Pedigree: {len(f):,} animals, {depth} deep, "
            if f.any():
                line += f"{(f > 0).sum():,} inbred (mean F {f.mean():.3g}, largest {f.max():.3g})"
                line += "" if pedigree.allows_for_inbreeding else ", ignored as asked"
            else:
                line += "none inbred"
            lines.append(line)
        if self.groups is not None:
            lines.append(f"Genetic groups: {', '.join(self.groups.names)}")
        lines += [f"Relationship {name}: {own.describe()}" for name, own in self.named.items()]
        return "\n".join([*lines, *self.notes])
