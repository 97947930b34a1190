"""Analyses as plain functions: arrays in, arrays out."""

from ..model import q_of_z
from .binding import binding_free_energy
from .channels import find_channels, medoids_along_z
from .free_energy import Estimate, combine_replicas, delta_f, delta_f_over_time, free_energy_surface
from .grid import solve_on_grid
from .rates import compare_with_shots, overdamped_rates, reactive_flux_rates, surface_density
from .relevance import lasso_relevance, sensitivity
from .weights import count_transitions, effective_size, kolmogorov_weights, reweight

__all__ = [
    "Estimate",
    "binding_free_energy",
    "combine_replicas",
    "compare_with_shots",
    "count_transitions",
    "delta_f",
    "delta_f_over_time",
    "effective_size",
    "find_channels",
    "free_energy_surface",
    "kolmogorov_weights",
    "lasso_relevance",
    "medoids_along_z",
    "overdamped_rates",
    "q_of_z",
    "reactive_flux_rates",
    "reweight",
    "sensitivity",
    "solve_on_grid",
    "surface_density",
]
