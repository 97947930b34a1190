"""Settings that an earlier release stored, in today's form."""

import copy
from functools import reduce
from typing import Any

from ..settings.root import Settings, validate
from ..storage.files import FORMAT
from .defaults import with_value

# Format 1 stored these defaults as if the user had given them.
_FORMER_DEFAULTS = {
    "bias.kolmogorov.epsilon": 1e-7,
    "bias.kolmogorov.delta": 1e-7,
    "bias.opes.pace": 500,
    "training.history": 3,
    "training.core_fraction": 0.3,
    "convergence.max_iterations": 10,
}


def upgraded(stored: dict[str, Any], given: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """The filled settings and the user's own. A run keeps every value that it began with."""
    settings = validate(stored)
    if stored["format"] == FORMAT:
        return settings, given
    given = copy.deepcopy(given)
    if stored["format"] == 1:
        settings = _from_format_1(settings, given)
    settings = with_value(settings, "sampling.min_friction", settings.sampling.friction)
    if not settings.system.reduced:
        settings = with_value(settings, "sampling.max_temperature", settings.system.temperature)
    return with_value(settings, "format", FORMAT), given


def _from_format_1(settings: Settings, given: dict[str, Any]) -> Settings:
    """Changes `given` in place."""
    for key, value in _FORMER_DEFAULTS.items():
        *sections, name = key.split(".")
        if (section := reduce(dict.__getitem__, sections, given)).get(name) == value:
            del section[name]
    opes, as_in_paper = settings.bias.opes, settings.training.optimizer == "adam"
    if opes.variables:
        settings = with_value(settings, "bias.opes.min_barrier", opes.barrier)
        own = as_in_paper or opes.sigma or opes.variables != ("z",)
        settings = with_value(settings, "bias.opes.further", 0 if own else 3)
    settings = with_value(settings, "sampling.friction", settings.system.friction)
    settings = with_value(settings, "sampling.carry_over", not as_in_paper)
    return with_value(settings, "sampling.max_unbiased_time", settings.sampling.unbiased_time)
