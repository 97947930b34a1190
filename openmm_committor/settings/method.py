"""The sections that steer the method: `sampling`, `training` and `convergence`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .atoms import Group
from .fields import (
    Count,
    Duration,
    Energy,
    FileName,
    Lower,
    Number,
    OneOrMany,
    Positive,
    Rate,
    Section,
    Temperature,
    Whole,
    fault,
)


class SamplingSettings(Section):
    walkers: Annotated[Count, Field(le=1000)] = 1
    unbiased_time: Duration | None = None
    max_unbiased_time: Duration | None = None
    unbiased_interval: Duration | None = None
    time: Duration | None = None
    max_time: Duration | None = None
    frame_interval: Duration | None = None
    checkpoint_interval: Duration | None = None
    friction: Annotated[Rate, Positive] | None = None
    min_friction: Annotated[Rate, Positive] | None = None
    max_temperature: Annotated[Temperature, Positive] | None = None
    carry_over: bool | None = None
    discard: Annotated[Number, Field(ge=0, le=0.9)] = 0.1
    store_atoms: Group = ("all",)


class TrainingSettings(Section):
    """How the network is fitted. What is None is derived from the data."""

    hidden: (
        Annotated[tuple[Annotated[Count, Field(le=2048)], ...], OneOrMany, Field(max_length=16)]
        | None
    ) = None
    optimizer: Annotated[Literal["lbfgs", "adam", "none"], Lower] = "lbfgs"
    initial_model: FileName | None = None
    steps: Count | None = None
    first_steps: Count | None = None
    learning_rate: Annotated[Number, Positive] | None = None
    learning_rate_decay: Annotated[Number, Field(gt=0, le=1)] | None = None
    alpha: Annotated[Number, Positive] | None = None
    regularization: Annotated[Number, Positive] | None = None
    core_fraction: Annotated[Number, Field(gt=0, le=1)] | None = None
    history: Count | None = None
    max_frames: Annotated[Whole, Field(ge=100)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        adam = ("learning_rate", "learning_rate_decay")
        fitting = ("steps", "first_steps", "alpha", "regularization", "hidden")
        unused = {"lbfgs": adam, "adam": ("regularization",), "none": adam + fitting}
        for key in unused[self.optimizer]:
            if getattr(self, key) is not None:
                raise fault(key, f"this has no effect with `optimizer: {self.optimizer}`")
        for key in ("hidden", "first_steps"):
            if self.initial_model and getattr(self, key) is not None:
                raise fault(key, "this has no effect with `initial_model`")
        return self


class ConvergenceSettings(Section):
    delta_f_error: Annotated[Energy, Positive] | None = None
    k_tolerance: Annotated[Number, Positive] | None = None
    round_trips: Count = 20
    min_iterations: Count | None = None
    max_iterations: Count | None = None
