"""The section `bias`: the Kolmogorov bias and OPES."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .fields import (
    AnyQuantity,
    Count,
    Energy,
    NotNegative,
    Number,
    OneOrMany,
    Positive,
    Section,
    Whole,
    fault,
)


class KolmogorovSettings(Section):
    strength: Annotated[Energy, NotNegative] | None = None
    gradient: Literal["descriptors", "coordinates"] = "descriptors"
    epsilon: Annotated[Number, Positive] | None = None
    delta: Annotated[Number, Field(ge=0, lt=0.5)] | None = None


class OpesSettings(Section):
    variables: Annotated[tuple[str, ...], OneOrMany, Field(max_length=6)] = ("z",)
    further: Annotated[Whole, Field(ge=0, le=20)] | None = None
    barrier: Energy | None = None
    min_barrier: Energy | None = None
    max_barrier: Energy | None = None
    pace: Count | None = None
    sigma: Annotated[tuple[AnyQuantity, ...], OneOrMany] | None = None
    shared: bool = False
    share_every: Count | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sigma is not None and len(self.sigma) != len(self.variables):
            raise fault("sigma", f"give one width for each of the {len(self.variables)} variables")
        if len(set(self.variables)) != len(self.variables):
            raise fault("variables", "a variable is named twice")
        if self.share_every and not self.shared:
            raise fault("share_every", "this has no effect unless `shared` is true")
        for key, value in self:
            if (
                not self.variables
                and key != "variables"
                and value != OpesSettings.model_fields[key].default
            ):
                raise fault(key, "this has no effect, since OPES has no variables")
        return self


class BiasSettings(Section):
    kolmogorov: KolmogorovSettings = KolmogorovSettings()
    opes: OpesSettings = OpesSettings()
    stride: Count | None = None
