"""The standard free energy of binding, from a run in a funnel."""

import math

from ..arrays import Array
from .free_energy import Estimate, log_ratio

STANDARD_VOLUME = 1.66054  # nm³ for each molecule, at 1 mol/L


def cylinder_area(radius: float, stiffness: float, kt: float) -> float:
    """The cross-section open to the ligand, with the rim that a soft wall lets it into."""
    return math.pi * (radius**2 + radius * math.sqrt(math.pi * kt / stiffness) + kt / stiffness)


def binding_free_energy(
    h: Array,
    weights: Array,
    bound: tuple[float, float],
    unbound: tuple[float, float],
    area: float,
    kt: float,
    blocks: Array | None = None,
    walkers: Array | None = None,
) -> Estimate:
    """ΔG = -kT ln(C₀ · area · ∫_bound exp(-(W(h) - W_U)/kT) dh).

    `h` is the height along the funnel's axis, in nm. exp(-W_U/kT) is the mean density in the
    interval `unbound`, which must lie in the cylinder, whose cross-section is `area`.
    """
    in_bound, in_unbound = (weights * ((h > low) & (h < high)) for low, high in (bound, unbound))
    value, error = log_ratio(in_bound, in_unbound, blocks, walkers)
    volume = area * (unbound[1] - unbound[0])
    return Estimate(-kt * (value + math.log(volume / STANDARD_VOLUME)), kt * error)
