"""What is kept of each finished iteration, in `summary.json`."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

from .obstacles import Obstacle


class Value(TypedDict):
    value: float | None
    error: float | None


class Record(TypedDict):
    iteration: int
    k: float
    k_before: float
    k_change_error: float
    transitions: int
    round_trips: int
    effective_sample_size: float
    kolmogorov_sample_size: float
    delta_f: Value
    steps: int
    walker_steps: int
    barrier: float | None
    regularization: float | None
    alpha: float | None
    boundary_loss: float
    failed_attempts: int
    sampling_seconds: float
    training_seconds: float
    # Format 1 has none of these.
    further_variables: NotRequired[list[str]]
    slow_motions: NotRequired[list[str]]
    intermediates: NotRequired[int]
    # Nor has format 2 these.
    basin_error: NotRequired[float]
    two_state: NotRequired[bool]
    disagreement: NotRequired[str | None]
    binding_free_energy: NotRequired[Value]  # if one of the states is an unbound ligand
    obstacle: NotRequired[Obstacle | None]


def has_met(records: Sequence[Record], obstacle: Obstacle) -> bool:
    return any(record.get("obstacle") == obstacle for record in records)
