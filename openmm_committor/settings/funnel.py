"""The section `funnel`: the walls that keep a ligand over its site and along its way out."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from .atoms import Ref
from .fields import Length, NotNegative, Number, Positive, Section, Stiffness, Whole, fault

#: The keys that only a `ligand` can supply.
NEEDED = ("ligand", "origin", "toward", "radius", "neck", "top", "bound", "unbound")


class FunnelSpec(Section):
    """As it is written. With two `mouths`, the funnel is mirrored at its origin."""

    ligand: Ref | None = None
    origin: Ref | None = None
    toward: Ref | None = None
    mouths: Annotated[Whole, Field(ge=1, le=2)] | None = None
    symmetric: bool | None = None
    radius: Annotated[Length, Positive] | None = None
    neck: Length | None = None
    slope: Annotated[Number, NotNegative] = 1.0
    stiffness: Annotated[Stiffness, Positive] = 2000.0
    floor: Length | None = None
    top: Length | None = None
    top_stiffness: Annotated[Stiffness, Positive] = 4000.0
    bound: tuple[Length, Length] | None = None
    unbound: tuple[Length, Length] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        low, high = self.unbound or (math.inf, math.inf)
        if self.bound and not self.bound[0] < self.bound[1] <= low:
            raise fault("bound", "this must be a rising interval below `unbound`")
        neck, top = -math.inf if self.neck is None else self.neck, self.top or math.inf
        if self.unbound and not neck <= low < high <= top:
            raise fault("unbound", "this must be a rising interval between `neck` and `top`")
        if self.origin and not self.toward:
            raise fault("toward", "this key is missing")
        if self.symmetric is not None and self.mouths != 2:
            raise fault("symmetric", "this has an effect only with `mouths: 2`")
        if self.mouths == 2 and self.floor is not None:
            raise fault("floor", "a funnel with two mouths has a lid at each end, and no floor")
        if self.mouths == 2 and self.bound and self.bound[0] < -low:
            raise fault("bound", "with two mouths, this reaches into `unbound` beyond the second")
        if self.bound and self.floor is not None and self.floor > self.bound[0]:
            raise fault("floor", "this must not lie above the start of `bound`")
        return self

    @property
    def whole(self) -> bool:
        return all(getattr(self, key) is not None for key in NEEDED)


class Funnel(FunnelSpec):
    """With nothing left to derive."""

    ligand: Ref
    origin: Ref
    toward: Ref
    radius: Annotated[Length, Positive]
    neck: Length
    top: Length
    bound: tuple[Length, Length]
    unbound: tuple[Length, Length]

    @classmethod
    def of(cls, spec: FunnelSpec) -> "Funnel":
        assert spec.whole
        return cls.model_construct(**dict(spec))

    @property
    def sides(self) -> tuple[int, ...]:
        """The sign of h beyond each mouth."""
        return (1, -1) if self.mouths == 2 else (1,)

    @property
    def outward(self) -> str:
        """The variable that grows on the way out."""
        return "funnel_d" if self.mouths == 2 else "funnel_h"

    def width(self, h: float) -> float:
        """The radius of the wall at a height."""
        return self.radius + self.slope * max(self.neck - (abs(h) if self.mouths == 2 else h), 0)

    @property
    def outline(self) -> list[tuple[float, float]]:
        """The heights and radii of the wall's corners, from one end to the other."""
        lowest = min(self.bound[0], self.neck) if self.floor is None else self.floor
        below = [-self.top, -self.neck, 0.0] if self.mouths == 2 else [lowest]
        return [(h, self.width(h)) for h in (*below, max(self.neck, below[-1]), self.top)]
