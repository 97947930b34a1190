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
from .building.surface import surface_energy

log = logging.getLogger(__name__)

# In steps: where walks begin. What the walkers do decides how far they grow.
_FIRST_STEPS = 100_000
_LONGEST, _LONGEST_UNBIASED = 100, 8  # times the first
# In steps, for a model surface, a small molecule, and anything larger.
_STEPS = {
    "system.equilibration": (1_000, 5_000, 10_000),
    "sampling.frame_interval": (50, 200, 500),
    "sampling.checkpoint_interval": (250_000, 100_000, 50_000),
}
_BARRIER = (20.0, 14.0, 14.0)  # kT
# In kT. The paper's 1 crosses no more often, and halves the effective frames in the basins.
_STRENGTH = 0.45
_DELTA_F_ERROR = (0.07, 0.12, 0.3)  # kT
# In kT, for a complex of few atoms. It meets a looser target while its first walks, which bind too
# weakly, still count in full.
_BINDING_ERROR = 0.15
_FURTHER_VARIABLES = 8
_LEAST_BARRIER = 6.0  # kT
_PACE = 200
# Relaxation times between two kernels, which remove their heat. More friction only slows a walker.
_DAMPING_IN_A_PACE = 3
# A settled bias gives little heat, and all the atoms beyond so few share it.
_FEW_ATOMS, _LEAST_DAMPING = 6, 0.4
_SHARE_EVERY = (25, 25, 250)  # paces; a GPU waits at each exchange
_CORE_FRACTION = 0.8
_MOST_ITERATIONS = 30
_UNBIASED_FRAMES = 1000
_FIRST_FRAMES, _FEWEST_FRAMES = 200, 50  # in a walk of the least length
_ATOMS_FOR_RARER_FRAMES = 15_000  # a GPU waits while each frame is read
_FOR_FEW_ATOMS = (1000, 200)  # below so many, a frame is cheap beside so many steps
_TRAINING_FRAMES = 16_000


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
    friction = default("system.friction", 10.0 if system.reduced else 1.0 if periodic else 5.0)
    given = settings.sampling.friction
    friction = default("sampling.friction", min(friction, _DAMPING_IN_A_PACE / (_PACE * step)))
    least = max(_LEAST_DAMPING, _DAMPING_IN_A_PACE * _FEW_ATOMS / atoms) / (_PACE * step)
    default("sampling.min_friction", given or min(friction, least))
    default("system.minimize", not system.reduced)
    sampling, goal = settings.sampling, settings.convergence
    time = default("sampling.time", min(_FIRST_STEPS * step, sampling.max_time or np.inf))
    longest = _LONGEST_UNBIASED * _FIRST_STEPS * step
    longest = default("sampling.max_unbiased_time", sampling.unbiased_time or longest)
    default("sampling.unbiased_time", min(_FIRST_STEPS * step, longest))
    default("sampling.carry_over", True)
    rarer = 1 + atoms // _ATOMS_FOR_RARER_FRAMES
    frames = _FIRST_FRAMES if rarer == 1 else _FEWEST_FRAMES
    interval = rarer * _STEPS["sampling.frame_interval"][size]
    interval = min(interval, _FOR_FEW_ATOMS[1]) if atoms < _FOR_FEW_ATOMS[0] else interval
    interval = min(interval, settings.steps(time) // frames or 1)
    default("sampling.frame_interval", interval * step)
    for key, steps in _STEPS.items():
        default(key, steps[size] * step)
    unbiased = settings.steps(settings.sampling.unbiased_time)
    default("sampling.unbiased_interval", max(1, unbiased // _UNBIASED_FRAMES) * step)
    default("sampling.max_time", max(_LONGEST * _FIRST_STEPS * step, 4 * time))
    default("bias.kolmogorov.strength", _STRENGTH * kt)
    default("bias.kolmogorov.delta", 0.0)
    if opes.variables:
        first = np.clip(_BARRIER[size] * kt, opes.min_barrier, opes.max_barrier or np.inf)
        barrier = default("bias.opes.barrier", float(first))
        default("bias.opes.min_barrier", opes.barrier or min(_LEAST_BARRIER * kt, barrier))
        default("bias.opes.pace", _PACE)
        default("bias.opes.max_barrier", 5 * barrier)
        chosen = opes.sigma or "variables" in opes.model_fields_set
        default("bias.opes.further", 0 if chosen else _FURTHER_VARIABLES)
    if opes.shared:
        default("bias.opes.share_every", _SHARE_EVERY[size])
    if not training.initial_model:
        default("training.hidden", default_hidden(descriptors))
    default("training.max_frames", _TRAINING_FRAMES)
    loosest = _BINDING_ERROR if settings.ligand and atoms < _FOR_FEW_ATOMS[0] else np.inf
    default("convergence.delta_f_error", min(_DELTA_F_ERROR[size], loosest) * kt)
    fewest = 1 if training.optimizer == "none" else 3
    most = default("convergence.max_iterations", max(_MOST_ITERATIONS, goal.min_iterations or 1))
    default("convergence.min_iterations", min(fewest, most))
    default("training.core_fraction", _CORE_FRACTION)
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


def flatten(data: Any, prefix: str = "") -> dict[str, Any]:
    """Nested mappings as `{"dotted.key": value}`."""
    if not isinstance(data, dict):
        return {prefix: data}
    pairs = (flatten(value, f"{prefix}.{key}" if prefix else key) for key, value in data.items())
    return {key: value for pair in pairs for key, value in pair.items()}


def log_choices(given: Settings, filled: Settings) -> None:
    """Show the choices that set the physics and the cost. The log file lists all, rounded."""
    leading = ("bias.opes.barrier", "sampling.time", "convergence.delta_f_error")
    before, physics, method = flatten(given.as_data()), [], []
    for key, value in flatten(filled.as_data()).items():
        if key in before or key == "descriptors":
            continue
        number, space, unit = str(value).partition(" ")
        if "." in number and number[-1].isdigit() and number.lstrip("-")[0].isdigit():
            value = f"{float(f'{float(number):.3g}'):.10g}{space}{unit}"
        log.debug("Chose %s = %s", key, value)
        if key.startswith("system."):
            physics.append(f"{key.removeprefix('system.')} = {value}")
        elif key in leading:
            method.append(f"{key} = {value}")
    if physics:
        log.info("Chose for the system: %s", ", ".join(physics))
    if method:
        log.info("Chose %s. A run writes every value to its settings.yaml", ", ".join(method))
