"""The section `states`: the two ends of the transition."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from .atoms import WallSpec
from .fields import AnyQuantity, Count, FileName, Length, Section


class Interval(Section):
    min: AnyQuantity | None = None
    max: AnyQuantity | None = None

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        return self


class State(Section):
    structure: FileName | None = None
    model: Count | None = None
    position: tuple[Length, Length] | None = None
    region: Annotated[dict[str, Interval], Field(min_length=1, max_length=6)] | None = None
    restraints: tuple[WallSpec, ...] = ()


class States(Section):
    A: State
    B: State
