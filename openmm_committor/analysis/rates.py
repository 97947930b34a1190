"""Rate constants from the reactive flux, and the comparison of a committor with shots."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .free_energy import Estimate, log_ratio

#: Shots start within this distance of the dividing surface z = 0.
SLAB = 0.3


class Rates(NamedTuple):
    a_to_b: Estimate
    b_to_a: Estimate


def _rates(
    flux: Array, q: Array, weights: Array, blocks: Array | None, walkers: Array | None, more: float
) -> Rates:
    """⟨flux⟩ over the population of each state. `more` is a further relative error."""
    logarithms = [log_ratio(weights * flux, weights * p, blocks, walkers) for p in (1 - q, q)]
    return Rates(*(Estimate(np.exp(v), np.exp(v) * np.hypot(e, more)) for v, e in logarithms))


def overdamped_rates(
    q: Array,
    squared_gradients: Array,
    weights: Array,
    kt: float,
    friction: float,
    blocks: Array | None = None,
    walkers: Array | None = None,
) -> Rates:
    """From the flux kT·K/γ, given |∇q|² in mass-weighted coordinates.

    This is exact for the true committor of overdamped dynamics, and otherwise too high.
    """
    return _rates(kt / friction * squared_gradients, q, weights, blocks, walkers, 0.0)


def surface_density(z: Array, gradient_norms: Array) -> Array:
    """δ(z)·|∇z|, with δ spread over the slab. Times the weights, it picks where shots start."""
    return (np.abs(z) < SLAB) * gradient_norms / (2 * SLAB)


def reactive_flux_rates(
    q: Array,
    density: Array,
    weights: Array,
    speeds: Array,
    forward: Array,
    backward: Array,
    blocks: Array | None = None,
    walkers: Array | None = None,
) -> Rates:
    """The true rates, whatever the friction and however good the dividing surface.

    `density` is the `surface_density` of each frame. Each pair of shots starts from a frame
    drawn by `weights * density`, with a thermal velocity and with its opposite. `speeds` holds
    (dz/dt)/|∇z| of the first. `forward` and `backward` are 1 where that shot reached B, else 0.
    The net current through the surface is then ½⟨speed·(forward - backward)⟩.
    """
    currents = 0.5 * speeds * (forward - backward)
    if len(currents) < 2 or not currents.mean() > 0:
        return Rates(*[Estimate(np.nan, np.nan)] * 2)
    relative = currents.std(ddof=1) / currents.mean() / np.sqrt(len(currents))
    return _rates(density * currents.mean(), q, weights, blocks, walkers, relative)


class ShootingTest(NamedTuple):
    """`low` and `high` bound each observed q at one standard deviation (Wilson's interval)."""

    predicted: Array
    observed: Array
    low: Array
    high: Array
    shots: Array
    rms: float
    noise: float  # the RMS that the finite number of shots would give a perfect committor


def compare_with_shots(predicted: Array, reached_b: Array, shots: Array) -> ShootingTest:
    observed = reached_b / shots
    middle = (reached_b + 0.5) / (shots + 1)
    half = np.sqrt(shots * observed * (1 - observed) + 0.25) / (shots + 1)
    rms = np.sqrt(np.mean((observed - predicted) ** 2))
    noise = np.sqrt(np.mean(predicted * (1 - predicted) / shots))
    return ShootingTest(
        predicted, observed, middle - half, middle + half, shots, float(rms), float(noise)
    )
