"""The section `states`: the two ends of the transition."""

from .atoms import WallSpec
from .fields import Count, FileName, Length, Section


class State(Section):
    structure: FileName | None = None
    model: Count | None = None
    position: tuple[Length, Length] | None = None
    restraints: tuple[WallSpec, ...] = ()


class States(Section):
    A: State
    B: State
