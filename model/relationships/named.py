"""A relationship that has a name: a matrix, with what its table asks to be done with it."""

from dataclasses import dataclass
from functools import cached_property

from remlbench.model.relationships.genomic import Genomic
from remlbench.model.relationships.markers import Markers
from remlbench.model.relationships.matrix import Blended
from remlbench.model.relationships.protocol import Relationship
from remlbench.model.relationships.single_step import Genotyped, SingleStep
from remlbench.model.relationships.spec import RelationshipSpec


@dataclass(frozen=True, eq=False)
class Named:
    own: Relationship
    spec: RelationshipSpec
    markers: Markers | None = None

    @classmethod
    def of_markers(cls, markers: Markers, spec: RelationshipSpec) -> "Named":
        markers = markers.common(spec.min_frequency)
        return cls(Genomic(markers), spec, markers)

    @property
    def base(self) -> str | None:
        return self.spec.base

    @cached_property
    def alone(self) -> Relationship:
        """If it has no base."""
        return Blended(self.own, self.spec.blend) if self.spec.blend else self.own

    def within(self, base: Relationship) -> Relationship:
        return SingleStep(base, Genotyped(base, self.own, self.spec.blend))

    def describe(self) -> str:
        text = f"{len(self.own):,} individuals"
        text += "" if self.markers is None else f", from {len(self.markers):,} markers"
        if self.spec.blend:
            text += f", with {self.spec.blend:g} of {self.base or 'the identity'} blended in"
        return text + f", in a single step on {self.base}" * bool(self.base)
