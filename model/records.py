"""The records that a model is fitted to, with their pedigree."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from remlbench.model.relationships.pedigree import Pedigree


@dataclass(frozen=True, eq=False)
class Records:
    """Rows sorted by subject and then time. Traits are floats with NaN gaps, ids are labels."""

    frame: pd.DataFrame
    subject: str
    time: str | None
    pedigree: Pedigree | None
    notes: tuple[str, ...] = ()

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
            line = f"Pedigree: {len(f):,} animals, {pedigree.depth:,} generations deep, "
            if f.any():
                line += f"{(f > 0).sum():,} inbred (mean F {f.mean():.3g}, largest {f.max():.3g})"
                line += "" if pedigree.allows_for_inbreeding else ", ignored as asked"
            else:
                line += "none inbred"
            lines.append(line)
        return "\n".join([*lines, *self.notes])
