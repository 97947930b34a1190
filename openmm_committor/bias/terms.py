"""The parameters of the static terms of the bias, and the form in which the carriers get them."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Array
from ..descriptors import Descriptors
from ..errors import CommittorError
from ..model import Network, q_of_z
from ..settings.units import Energy, in_md_units
from .concurrent import Concurrent
from .opes import Opes


@dataclass(frozen=True)
class Kolmogorov:
    """V_K = -strength · [ln(|∇z|² + epsilon) + 2 ln(q + delta) + 2 ln(1 - q + delta)].

    `strength` is λ·kT, an energy. The term turns the transition state into a well; `delta`
    flattens it deep in the basins. ∇z is taken with respect to the descriptors, or with respect
    to the mass-weighted `coordinates`, which needs a torch carrier.
    """

    strength: Energy
    gradient: Literal["descriptors", "coordinates"] = "descriptors"
    epsilon: float = 1e-7
    delta: float = 1e-7

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", in_md_units(self.strength))
        if self.gradient not in ("descriptors", "coordinates"):
            raise CommittorError("the gradient of V_K must be 'descriptors' or 'coordinates'")

    def energy(self, z: Array, squared_gradient: Array) -> Array:
        """V_K of many frames, from z and |∇z|²."""
        tails = sum(np.log(q_of_z(side * z) + max(self.delta, 1e-300)) for side in (-1, 1))
        return -self.strength * (np.log(squared_gradient + self.epsilon) + 2 * tails)


@dataclass(frozen=True)
class Wall:
    """stiffness · x², where x is how far one descriptor lies `above` or `below` its limits."""

    variable: Descriptors
    stiffness: float
    above: float = float("inf")
    below: float = float("-inf")


class Terms(NamedTuple):
    """A bias in plain numbers. Variables are columns of `features`, and column -1 stands for z."""

    features: Descriptors  # the network's inputs come first
    network: Network | None
    kolmogorov: Kolmogorov
    opes: Opes | None
    opes_columns: list[int]
    wall_columns: list[int]
    walls: Array  # a row for each: stiffness, lower limit, upper limit
    stride: int = 1  # multiplies the forces, and leaves the energies
    series_columns: tuple[int, ...] = ()  # of a `Concurrent`, whose energy is read with OPES's

    @property
    def spans(self) -> Array:
        """A row for each of `series_columns`: its lower and upper end, and its scale."""
        spans = self.opes.spans if isinstance(self.opes, Concurrent) else ()
        return np.array([(span.low, span.high, span.scale) for span in spans], float).reshape(-1, 3)


class Reading(NamedTuple):
    """The bias at one frame."""

    z: float
    v_k: float
    v_opes: float
    v_walls: float
    variables: list[float]  # those of OPES, and then those of any series
