"""The section `states`: the two ends of the transition."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from .atoms import WallSpec
from .fields import AnyQuantity, Count, FileName, Length, OneOrMany, Section, fault, suggest

#: Words that stand in place of a structure for state B, which is then made from that of A.
ENSEMBLES = ("unfolded", "unbound")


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
    chains: Annotated[tuple[str, ...], OneOrMany, Field(min_length=1)] | None = None
    position: tuple[Length, Length] | None = None
    region: Annotated[dict[str, Interval], Field(min_length=1, max_length=6)] | None = None
    restraints: tuple[WallSpec, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _from_word(cls, data: Any) -> Any:
        if not isinstance(data, str):
            return data
        if data.lower() not in ENSEMBLES:
            raise ValueError(
                "this must be a mapping, as in `{structure: b.pdb}`, or the word for an ensemble. "
                + suggest(data, ENSEMBLES)
            )
        return {"structure": data.lower()}

    @property
    def ensemble(self) -> str | None:
        """The word that stands in place of a structure, if one does."""
        word = (self.structure or "").lower()
        return word if word in ENSEMBLES else None

    @property
    def unfolded(self) -> bool:
        return self.ensemble == "unfolded"

    @property
    def unbound(self) -> bool:
        return self.ensemble == "unbound"


class States(Section):
    A: State
    B: State

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        if word := self.A.ensemble:
            raise fault("A", f"only B can be `{word}`: it is made from the structure of A")
        for key in ("model", "chains"):
            if self.B.ensemble and getattr(self.B, key):
                raise fault(f"B.{key}", f"`{self.B.ensemble}` is made from A, and takes its {key}")
        return self
