"""The sections that name atoms: descriptors, variables, points and walls."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .fields import (
    AnyQuantity,
    Count,
    FileName,
    Length,
    NotNegative,
    Number,
    OneOrMany,
    Positive,
    Section,
    Whole,
    fault,
    suggest,
)

MAX_DESCRIPTORS = 10_000

#: An index from 0, the name of a point, or an MDTraj selection of one atom.
Ref = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, int) else v)]
#: The same, but a selection may match many atoms.
Group = Annotated[tuple[Ref, ...], OneOrMany, Field(min_length=1)]
Some = Field(min_length=1, max_length=MAX_DESCRIPTORS)


class DistancesSpec(Section):
    type: Literal["distances"]
    pairs: Annotated[tuple[tuple[Ref, Ref], ...], Some] | None = None
    among: Group | None = None
    minimum_image: bool = False
    sorted: bool = False
    group_size: Count | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.group_size and not (self.sorted and self.pairs):
            raise fault("group_size", "this has an effect only on `pairs` that are `sorted`")
        if (self.pairs is None) == (self.among is None):
            raise fault("pairs", "give either `pairs`, or `among` for all pairs of some atoms")
        return self


class AnglesSpec(Section):
    type: Literal["angles"]
    atoms: Annotated[tuple[tuple[Ref, Ref, Ref], ...], Some]


class TorsionsSpec(Section):
    type: Literal["torsions"]
    atoms: Annotated[tuple[tuple[Ref, Ref, Ref, Ref], ...], Some]


class CoordinatesSpec(Section):
    type: Literal["coordinates"]
    atom: Ref = "0"
    axes: Annotated[tuple[Literal["x", "y", "z"], ...], OneOrMany, Some] = ("x", "y")


class CoordinationSpec(Section):
    type: Literal["coordination"]
    sites: Group
    neighbors: Group
    r0: Annotated[Length, Positive]
    cutoff: Annotated[Length, Positive]
    n: Annotated[Count, Field(le=100)] = 6
    m: Annotated[Count, Field(le=100)] = 12
    offset: Number = 0.0
    sorted: bool = False
    group_size: Count | None = None
    moments: Annotated[tuple[Annotated[Count, Field(le=12)], ...], OneOrMany, Some] | None = None

    @model_validator(mode="after")
    def _one_summary(self) -> Self:
        if self.group_size and not self.sorted:
            raise fault("group_size", "this has an effect only on counts that are `sorted`")
        if self.sorted and self.moments:
            raise fault("moments", "give `sorted` or `moments`; for both, write two entries")
        return self


class SteinhardtSpec(Section):
    type: Literal["steinhardt"]
    atoms: Group
    inner: Annotated[Length, NotNegative]
    cutoff: Annotated[Length, Positive]
    degree: Count = 6


class AxisSpec(Section):
    type: Literal["axis"]
    point: Ref
    origin: Ref
    toward: Ref
    component: Literal["axial", "radial"] = "axial"
    mirrored: bool = False

    @model_validator(mode="after")
    def _has_sign(self) -> Self:
        if self.mirrored and self.component == "radial":
            raise fault("mirrored", "this has an effect only on the `axial` component")
        return self


class ContactsSpec(Section):
    type: Literal["contacts"]
    structure: FileName
    pairs: Annotated[tuple[tuple[Ref, Ref], ...], Some] | None = None
    among: Group | None = None
    cutoff: Annotated[Length, Positive] | None = None
    separation: Annotated[Whole, NotNegative] | None = None
    stretch: Annotated[Number, Positive] = 1.8
    width: Annotated[Length, Positive] = 0.02

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.pairs is None) == (self.among is None):
            raise fault("pairs", "give either `pairs`, or `among` to find them in the structure")
        for key in ("cutoff", "separation"):
            if self.pairs and getattr(self, key) is not None:
                raise fault(key, "this serves to find pairs `among` atoms, but `pairs` lists them")
        return self


class RmsdSpec(Section):
    type: Literal["rmsd"]
    structure: FileName
    atoms: Group


class GyrationSpec(Section):
    type: Literal["gyration"]
    atoms: Group
    mass_weighted: bool = False


class TorchSpec(Section):
    type: Literal["torch"]
    file: FileName
    object: str | None = None
    atoms: Group = ("all",)
    uses_box: bool = False


DESCRIPTOR_TYPES = (
    "distances",
    "angles",
    "torsions",
    "coordinates",
    "coordination",
    "axis",
    "contacts",
    "rmsd",
    "gyration",
    "steinhardt",
    "torch",
)


def _known_type(data: Any) -> Any:
    if isinstance(data, dict) and data.get("type") not in DESCRIPTOR_TYPES:
        given = data.get("type")
        cause = f"unknown type {given!r}" if given else "this key is missing"
        raise fault("type", f"{cause}. {suggest(str(given or ''), DESCRIPTOR_TYPES)}")
    return data


DescriptorSpec = Annotated[
    DistancesSpec
    | AnglesSpec
    | TorsionsSpec
    | CoordinatesSpec
    | CoordinationSpec
    | AxisSpec
    | ContactsSpec
    | RmsdSpec
    | GyrationSpec
    | SteinhardtSpec
    | TorchSpec,
    Field(discriminator="type"),
    BeforeValidator(_known_type),
]


class FrameSpec(Section):
    template: FileName
    atoms: Group


class PointSpec(Section):
    center: Group | None = None
    mass_weighted: bool | None = None
    frame: str | None = None
    position: tuple[Length, Length, Length] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {key for key, value in self if value is not None}
        if given not in ({"center"}, {"center", "mass_weighted"}, {"frame", "position"}):
            raise ValueError("give either `center`, or `frame` with `position`")
        return self


class WallSpec(Section):
    variable: str
    stiffness: AnyQuantity
    above: AnyQuantity | None = None
    below: AnyQuantity | None = None

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("a wall needs `above`, `below` or both")
        return self
