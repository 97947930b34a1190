"""The bias with which an iteration begins, from what the frames of the earlier ones say."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..analysis.weights import draw, effective_size
from ..arrays import Array
from ..bias import Opes
from ..descriptors import Descriptors
from ..model import Committor
from ..reweighting.ensemble import Ensemble
from ..reweighting.run_data import RunData
from ..simulation.engine import Job
from ..simulation.platforms import Hardware
from ..states.definition import Cloud
from ..states.labelling import Labeller
from ..storage.plan import Plan
from ..storage.trajectory import Frames
from ..training.metric import mobility_of, squared_gradient
from .record import Record
from .schedule import BARRIER_GROWTH, plan_next

log = logging.getLogger(__name__)

# Where z is flatter than this share of |∇z|² at the barrier, V_K stops pushing. Left to itself it
# would drive walkers out of the bottoms of the basins, which is where the weight lies.
_FLOOR = 0.3
# A kernel's first width, in thermal spreads. With three variables or more, fine kernels would number
# thousands, so all are coarse while the walkers explore. Once they cross, the others resolve the
# basins and z need not: its kernels then span the wiggles of a young committor.
_WIDTH = {"few": 1.2, "exploring": 3.0, "crossing": 1.8}
_Z_WIDTH = {"few": 2.0, "exploring": 3.0}
_BROAD_IN_Z = 1.2
_NARROWEST = (0.6, 0.45)  # of that width, in a seeded OPES: finer kernels only slow each step
_STEPS_IN_A_WIDTH = 10  # at a thermal speed. Finer kernels heat the system
_Z_SPREADS = (0.125, 0.25)
_Z_BINS = 20
_BESIDE_THE_BARRIER = 10.0  # in z: where a frame of an intermediate is taken to lie, for its slope
_FOR_SLOW_MOTIONS = 10.0  # kT: the least OPES barrier while one is driven
# With three variables or more, two kT of the barrier are left standing. Walkers cross as often, since
# they stray less, and many more of their frames lie where the weight is.
_TEMPERING, _LEAST_BIAS_FACTOR = 0.5, 4.0
_HEADROOM = 4.0  # kT of OPES barrier, for what the cells of a landscape do not resolve
# A bias that changes much during one stay in a basin skews the weights toward equal populations.
_DEPOSITS_FOR_A_TRANSITION, _DEPOSITS = 20, (50, 10_000)


def planned_job(
    labeller: Labeller, hardware: Hardware, committor: Committor, damping: float, plan: Plan
) -> Job:
    problem = labeller.problem
    variables = [*problem.opes_variables(), *map(labeller.features.driver, plan.further)]
    # After a blow-up, the kernels are as likely to have been too steep as V_K is.
    sigma = plan.sigma and [width / damping**2 for width in plan.sigma]
    job = problem.biased_job(
        hardware, committor, plan.barrier, damping, variables, sigma, plan.epsilon
    )
    more = {
        "bias_factor": plan.bias_factor,
        "narrowest": _NARROWEST[len(variables) > 2] * plan.seeded,
    }
    partial = len(problem.stored_atoms) < len(problem.masses)
    return replace(job, opes=job.opes and job.opes | more, keep_whole=partial)


def opening(
    run_data: RunData,
    records: Sequence[Record],
    ensemble: Ensemble | None,
    job_for: Callable[[Plan], Job],
) -> tuple[Plan, dict[str, Array]]:
    """The whole plan of the next iteration, and the state with which its OPES starts.

    `ensemble` holds the earlier frames, read by the committor that is to bias it.
    """
    problem, labeller = run_data.problem, run_data.labeller
    settings, features = problem.settings, labeller.features
    order_parameters = [
        features.names[c] for c in labeller.states.order_parameters if features.variable(c)
    ]
    plan, note = plan_next(records, settings, order_parameters)
    if note:
        log.warning("%s", note)
    job, opes = job_for(plan), settings.bias.opes
    assert job.committor is not None
    slow = records[-1].get("slow_motions", [])
    seed = _Seed(ensemble, job, problem.masses) if ensemble else None
    if seed:
        steepness = seed.steepness()
    else:
        frames = Frames.join([labeller.frames(s, job.committor.descriptors.atoms) for s in "AB"])
        steepness = float(np.mean(_squared_slopes(job, problem.masses, frames)))
    plan = replace(plan, epsilon=_FLOOR * steepness + 1e-30)
    if not job.opes:
        return plan, {}
    if plan.further:
        log.info("OPES drives %s", "; ".join([*opes.variables, *plan.further]))
    crossing = records[-1]["transitions"] >= 2
    if settings.sampling.carry_over or plan.further:
        given = problem.opes_arguments(None)["sigma"] or []
        widths = _widths(job, labeller, seed, crossing)
        plan = replace(plan, sigma=(*given, *widths[len(given) :]))
    if not (seed and settings.sampling.carry_over):
        return plan, Opes(**job_for(plan).opes).state()
    if crossing and np.isfinite(needed := seed.barrier(job_for(plan))):
        # More would only open the way to ground that has no part in the transition.
        needed = min(needed, (plan.barrier or 0) * BARRIER_GROWTH)
        needed = max(needed, _FOR_SLOW_MOTIONS * problem.kt * bool(set(slow) & set(plan.further)))
        plan = replace(plan, barrier=float(np.clip(needed, opes.min_barrier, opes.max_barrier)))
        factor = (_TEMPERING if len(job.variables) > 2 else 1) * (plan.barrier or 0) / problem.kt
        plan = replace(plan, bias_factor=max(factor, _LEAST_BIAS_FACTOR))
    plan = replace(plan, seeded=True)
    return plan, seed.opes(job_for(plan)).state()


def _widths(
    job: Job, labeller: Labeller, seed: "_Seed | None", crossing: bool
) -> tuple[float, ...]:
    """For each variable of OPES, a width that resolves the narrowest basin.

    A wider kernel would overfill the sides of that basin, and fence it off.
    """
    assert job.committor is not None
    found = []
    case = "few" if len(job.variables) < 3 else "crossing" if crossing else "exploring"
    for number, variable in enumerate(job.variables):
        if isinstance(variable, Descriptors):
            within = seed.spreads(number, variable.kinds[0].period) if seed else []
            resolved = _STEPS_IN_A_WIDTH * job.timestep * labeller.speed_of(variable)
            found.append(max(_WIDTH[case] * min([labeller.spread_of(variable), *within]), resolved))
        elif case == "crossing":
            found.append(_BROAD_IN_Z)
        else:
            spread = min(np.std(job.committor.network(labeller.values(state))) for state in "AB")
            found.append(_Z_WIDTH[case] * float(np.clip(spread, *_Z_SPREADS)))
    return tuple(found)


def _squared_slopes(job: Job, masses: Array, frames: Frames) -> Array:
    """|∇z|² as V_K takes it, for frames of the committor's own atoms."""
    committor = job.committor
    assert committor is not None and job.kolmogorov is not None
    if job.kolmogorov.gradient == "coordinates":
        mobility = mobility_of(committor.descriptors, masses)
        return squared_gradient(committor, mobility, frames.positions, frames.boxes)
    values = committor.descriptors.values(frames.positions, frames.boxes)
    return np.square(committor.network.gradient(values)).sum(axis=1)


class _Seed:
    """The earlier frames, measured by the committor and along the variables of a new `job`."""

    def __init__(self, ensemble: Ensemble, job: Job, masses: Array) -> None:
        assert job.committor is not None
        self._ensemble, atoms = ensemble, job.committor.descriptors.atoms
        self._squares = ensemble.each(lambda f: _squared_slopes(job, masses, f), atoms)
        self._columns = [
            ensemble.values(v)[:, 0] if isinstance(v, Descriptors) else ensemble.z
            for v in job.variables
        ]

    def steepness(self) -> float:
        """The usual |∇z|² near q = 1/2, but not on the plateau of an intermediate."""
        z = np.abs(self._ensemble.z) + _BESIDE_THE_BARRIER * (self._ensemble.depths > 1)
        return float(np.median(self._squares[z <= max(1.0, np.quantile(z, 0.02))]))

    def spreads(self, number: int, period: float) -> list[float]:
        """Of one variable, in each intermediate that enough frames describe."""
        ensemble, found = self._ensemble, []
        for basin in ensemble.intermediates:
            weights = ensemble.weights * (ensemble.landscape.of_frames == basin)
            if effective_size(weights) > 30:
                drawn = self._columns[number][draw(weights, 500), None]
                found.append(float(Cloud.of(drawn, np.array([period])).spread[0]))
        return found

    def _weights(self, job: Job) -> Array:
        """Under the new V_K alone."""
        assert job.kolmogorov is not None
        v_k = job.kolmogorov.energy(self._ensemble.z, self._squares)
        return self._ensemble.weights_to_fill * np.exp((v_k.min() - v_k) / self._ensemble.kt)

    def barrier(self, job: Job) -> float:
        """What V_K leaves for OPES to fill between A and B. It is infinite until they are joined."""
        ensemble, weights = self._ensemble, self._weights(job)
        height = ensemble.landscape.barrier(weights, ensemble.notable)
        if "z" in job.variables and np.isfinite(height):
            ends = [np.median(ensemble.z[ensemble.labels == state]) for state in (0, 1)]
            along = np.histogram(ensemble.z, _Z_BINS, (min(ends), max(ends)), weights=weights)[0]
            height = max(height, np.ptp(np.log(along[along > 0])))
        return (height + _HEADROOM) * self._ensemble.kt

    def opes(self, job: Job) -> Opes:
        """The fewer transitions lie behind the seed, the sooner new kernels outweigh it."""
        opes = Opes(**job.opes)
        deposits = np.clip(_DEPOSITS_FOR_A_TRANSITION * self._ensemble.transitions, *_DEPOSITS)
        opes.seed(np.column_stack(self._columns), self._weights(job), int(deposits))
        return opes
