"""Analyses as plain functions: arrays in, arrays out."""

from ..model import q_of_z
from .free_energy import Estimate, delta_f, free_energy_surface
from .grid import GridSolution, solve_on_grid
from .weights import count_transitions, effective_size, kolmogorov_weights, reweight

__all__ = [
    "Estimate",
    "GridSolution",
    "count_transitions",
    "delta_f",
    "effective_size",
    "free_energy_surface",
    "kolmogorov_weights",
    "q_of_z",
    "reweight",
    "solve_on_grid",
]
