"""Values for the keys that the user left out, derived from the system."""

import logging
from typing import Any

import numpy as np
import openmm

from ..arrays import Array
from ..errors import SettingError
from ..settings.root import Settings
from ..settings.system import SystemSettings
from ..simulation.platforms import SMALL_SYSTEM
from ..training.trainer import default_hidden
from .surface import surface_energy

log = logging.getLogger(__name__)

# In steps, for a model surface, a small molecule, and anything larger.
_STEPS = {
    "system.equilibration": (1_000, 5_000, 10_000),
    "sampling.unbiased_time": (40_000, 100_000, 500_000),
    "sampling.time": (500_000, 500_000, 5_000_000),
    "sampling.frame_interval": (50, 100, 500),
    "sampling.checkpoint_interval": (250_000, 100_000, 50_000),
}
_BARRIER = (20.0, 14.0, 14.0)  # kT
# In kT. The paper's 1 crosses no more often, and halves the effective frames in the basins.
_STRENGTH = 0.6
_DELTA_F_ERROR = (0.07, 0.12, 0.3)  # kT
_LONGEST = (6, 10, 4)  # times sampling.time
_UNBIASED_FRAMES = 1000
_FEWEST_FRAMES = 50
_FRAMES_PER_PARAMETER = 16


def lookup(section: Any, key: str) -> Any:
    for part in key.split("."):
        section = getattr(section, part)
    return section


def with_value(section: Any, key: str, value: Any) -> Any:
    head, _, rest = key.partition(".")
    return section.model_copy(
        update={head: with_value(getattr(section, head), rest, value) if rest else value}
    )


def surface_timescale(system: openmm.System, positions: Array, settings: SystemSettings) -> float:
    """The factor by which this surface's time unit differs from that of the usual ones.

    A step of 0.005 and a friction of 10 suit wells with frequencies from about 3 to 50. Outside
    that range both are rescaled, so that the surface behaves as if its frequency were 10.
    """
    xy = positions[:, 0, :2]
    h = 1e-3 * np.linalg.norm(xy[0] - xy[1])
    directions = h * np.array([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]])
    below, here, above = (surface_energy(system, xy[:, None] + s * directions) for s in (-1, 0, 1))
    frequency = np.sqrt(np.abs(below - 2 * here + above).max() / (settings.mass or 1.0)) / h
    return float(f"{10 / frequency:.1g}") if frequency > 1e-6 and not 3 <= frequency <= 50 else 1.0


def fill_defaults(settings: Settings, atoms: int, periodic: bool, descriptors: int) -> Settings:
    system, opes, training = settings.system, settings.bias.opes, settings.training
    size, kt, step = (
        0 if system.reduced else 1 if atoms <= SMALL_SYSTEM else 2,
        system.kt,
        system.step,
    )

    def default(key: str, value: Any) -> Any:
        nonlocal settings
        if lookup(settings, key) is None:
            settings = with_value(
                settings, key, float(f"{value:.12g}") if isinstance(value, float) else value
            )
        return lookup(settings, key)

    default("system.timestep", step)
    default("system.friction", 10.0 if system.reduced else 1.0 if periodic else 5.0)
    default("system.minimize", not system.reduced)
    time = default("sampling.time", _STEPS["sampling.time"][size] * step)
    interval = min(_STEPS["sampling.frame_interval"][size], max(1, settings.steps(time) // 200))
    default("sampling.frame_interval", interval * step)
    for key, steps in _STEPS.items():
        default(key, steps[size] * step)
    unbiased = settings.steps(settings.sampling.unbiased_time)
    default("sampling.unbiased_interval", max(1, unbiased // _UNBIASED_FRAMES) * step)
    default("sampling.max_time", _LONGEST[size] * time)
    default("bias.kolmogorov.strength", _STRENGTH * kt)
    if opes.variables:
        barrier = default("bias.opes.barrier", min(_BARRIER[size] * kt, opes.max_barrier or np.inf))
        default("bias.opes.max_barrier", 2 * barrier)
    if opes.shared:
        default("bias.opes.share_every", 10)
    hidden = default_hidden(descriptors)
    if not training.initial_model:
        hidden = default("training.hidden", hidden)
    parameters = sum(np.multiply([descriptors, *hidden], [*hidden, 1]))
    default("training.max_frames", int(max(36_000, _FRAMES_PER_PARAMETER * parameters)))
    default("convergence.delta_f_error", _DELTA_F_ERROR[size] * kt)
    fewest = 1 if training.optimizer == "none" else 3
    default("convergence.min_iterations", min(fewest, settings.convergence.max_iterations))
    _check_lengths(settings)
    return settings


def _check_lengths(settings: Settings) -> None:
    sampling = settings.sampling
    for key in ("unbiased_interval", "frame_interval", "checkpoint_interval"):
        if settings.steps(getattr(sampling, key)) < 1:
            raise SettingError(f"sampling.{key}", "this is shorter than one time step")
    for time, interval in (("unbiased_time", "unbiased_interval"), ("time", "frame_interval")):
        frames = settings.steps(getattr(sampling, time)) // settings.steps(
            getattr(sampling, interval)
        )
        if frames < _FEWEST_FRAMES:
            raise SettingError(
                f"sampling.{time}",
                f"this gives {frames} frames, and at least {_FEWEST_FRAMES} are needed: "
                f"lengthen it or shorten `{interval}`",
            )
    if settings.steps(sampling.max_time) < settings.steps(sampling.time):
        raise SettingError("sampling.max_time", "this is less than `time`")


def flatten(data: Any, prefix: str = "") -> dict[str, Any]:
    """Nested mappings as `{"dotted.key": value}`."""
    if not isinstance(data, dict):
        return {prefix: data}
    pairs = (flatten(value, f"{prefix}.{key}" if prefix else key) for key, value in data.items())
    return {key: value for pair in pairs for key, value in pair.items()}


def log_choices(given: Settings, filled: Settings) -> None:
    before = flatten(given.as_data())
    for key, value in flatten(filled.as_data()).items():
        if key not in before and key != "descriptors":
            log.info("Chose %s = %s", key, value)
    if filled.bias.opes.variables and filled.bias.opes.sigma is None:
        log.info("Chose bias.opes.sigma to follow the spread of each variable")
