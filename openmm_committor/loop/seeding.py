"""The bias with which an iteration begins, from what the frames of the earlier ones say."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..analysis.weights import draw, effective_size
from ..arrays import Array
from ..bias import Opes
from ..bias.concurrent import Concurrent, Span, make_opes
from ..bias.tempering import Ladder
from ..descriptors import Descriptors
from ..model import Committor, dq_dz
from ..reweighting.ensemble import Ensemble
from ..reweighting.flattening import Series, built_in, opening_ladder, opening_series
from ..reweighting.run_data import RunData
from ..reweighting.thinning import squared_slopes
from ..settings.units import GAS_CONSTANT
from ..simulation.engine import Job
from ..simulation.platforms import Hardware
from ..states.amides import wall_of
from ..states.definition import Cloud
from ..states.labelling import Labeller
from ..storage.plan import Plan
from ..storage.trajectory import Frames
from ..training.metric import mobility_of, squared_gradient
from .obstacles import height_reached, progress
from .record import Record, has_met
from .schedule import further_variables, next_steps

log = logging.getLogger(__name__)

# Where z is flatter than this share of |∇z|² at the barrier, V_K stops pushing. Left to itself it
# would drive walkers out of the bottoms of the basins, which is where the weight lies.
_FLOOR = 0.3
_WIDTH, _Z_WIDTH = 1.2, 2.0  # of a kernel at first, in thermal spreads
_Z_SPREADS = (0.125, 0.25)
_NARROWEST = 0.6  # of that width, in a seeded OPES: finer kernels only slow each step
_STEPS_IN_A_WIDTH = 10  # at a thermal speed. Finer kernels heat the system
# A kernel smears the weight of a slope uphill, which leaves a wall that no barrier fills. Over one
# width, the free energy may rise by this many kT.
_RISE_IN_A_WIDTH = 2.5
_BINS = 20  # from one state to the other
_LEAST_BIAS_FACTOR = 4.0
_HEADROOM, _HEADROOM_AT_A_WALL = 4.0, 12.0  # kT of OPES barrier, above what the frames show
_MOST_FOR_A_STRIDE = 20.0  # kT. Deeper tails of kernels meet in kinks that need every step
_MOST_DOUBT = 4.0  # kT
_FEWEST_DEPOSITS, _TRANSITIONS_FOR_TRUST, _STAYS = 50, 20, 200


def planned_job(
    labeller: Labeller, hardware: Hardware, committor: Committor, damping: float, plan: Plan
) -> Job:
    problem, driver = labeller.problem, labeller.driven.variable
    variables = [*problem.opes_variables(), *map(driver, plan.further)]
    # After a blow-up, the kernels are as likely to have been too steep as V_K is.
    sigma = plan.sigma and [width / damping**2 for width in plan.sigma]
    job = problem.biased_job(
        hardware, committor, plan.barrier, damping, variables, sigma, plan.epsilon
    )
    more: dict[str, object] = {
        "bias_factor": plan.bias_factor,
        "narrowest": _NARROWEST * plan.seeded,
    }
    more |= {"spans": [Span(*span) for span in plan.series.values()]} if plan.series else {}
    return replace(
        job,
        opes=job.opes and job.opes | more,
        series=tuple(map(driver, plan.series)),
        native_wall=wall_of(labeller.amides, problem.boxes is not None),
        friction=plan.friction or job.friction,
        stride=plan.stride or job.stride,
        ladder=Ladder.of(plan.ladder),
        keep_whole=len(problem.stored_atoms) < len(problem.masses),
    )


def opening(
    run_data: RunData,
    records: Sequence[Record],
    ensemble: Ensemble | None,
    flattened: Ensemble | None,
    job_for: Callable[[Plan], Job],
) -> tuple[Plan, dict[str, Array]]:
    """The whole plan of the next iteration, and the state with which its OPES starts."""
    problem, labeller, last = run_data.problem, run_data.labeller, records[-1]
    settings, opes = problem.settings, problem.settings.bias.opes
    further = further_variables(records, settings, labeller.driven.order_parameters)
    plan = Plan(next_steps(records, settings), opes.barrier, further[:1])
    seed = _Seed(flattened, job_for(plan), labeller) if flattened else None
    steepness = seed.steepness if seed else _steepness_in_states(job_for(plan), labeller)
    job = job_for(plan := replace(plan, epsilon=_FLOOR * steepness + 1e-30))
    if not job.opes:
        return plan, {}
    if further:
        log.info("The bias drives %s", "; ".join([*opes.variables, *further]))
    walled, narrow = has_met(records, "wall"), has_met(records, "narrow state")
    built = built_in(run_data.stage(len(records) - 1))
    series = {n: opening_series(n, labeller, built.get(n), ensemble, narrow) for n in further}
    # Hills that fill a barrier in good time would go on to change the bias by several kT within one
    # stay in a state. So an iteration in which walkers went back and forth lowers them thrice over.
    for name in (
        series.keys() & last.get("further_variables", ()) if last["transitions"] >= 2 else ()
    ):
        more = (1 + len(series)) * last["walker_steps"] / (opes.pace or 1)
        series[name] = series[name]._replace(hills=series[name].hills + more)
    spans = {name: each.span for name, each in series.items()}
    if ladder := opening_ladder(labeller, ensemble):
        highest = ladder.kts[-1] / GAS_CONSTANT
        log.info("Walkers are tempered on %d rungs, up to %.0f K", len(ladder.kts), highest)
    plan = replace(plan, series=spans, ladder=ladder or ())
    if seed:
        seed.apply(job)
    if settings.sampling.carry_over or further:
        given = problem.opes_arguments(None)["sigma"] or []
        widths = _widths(job, labeller, seed, walled)
        plan = replace(plan, sigma=(*given, *widths[len(given) :]))
    if not seed:
        return plan, _empty(job_for(plan), series).state()

    # A higher barrier than the way needs only opens ground that has no part in the transition.
    wall = last.get("obstacle") == "wall"
    headroom = problem.kt * (_HEADROOM_AT_A_WALL if wall and not seed.joined else _HEADROOM)
    most = math.inf if wall else (last["barrier"] or 0) + headroom * (last["transitions"] >= 2)
    needed = min(seed.barrier(job) + headroom, most)
    barrier = float(np.clip(needed, opes.min_barrier, opes.max_barrier))
    plan = replace(
        plan, barrier=barrier, stride=1 if barrier > _MOST_FOR_A_STRIDE * problem.kt else None
    )
    if not settings.sampling.carry_over:
        return plan, _empty(job_for(plan), series).state()
    # OPES aims at an even spread, and the hills at the states. A high factor would set them to
    # undo each other without end. But hills are too slow to fill a wall.
    factor = barrier / problem.kt if walled or not series else 0.0
    factor /= 2 if last.get("obstacle") == "narrow state" else 1
    plan = replace(plan, seeded=True, bias_factor=max(factor, _LEAST_BIAS_FACTOR))
    if wall:  # up which the bias must change fast, and so heats the walkers
        return plan, seed.fill(_empty(job_for(plan), series), 0).state()
    plan = replace(plan, friction=settings.sampling.min_friction)
    return plan, seed.fill(_empty(job_for(plan), series), _worth(records, opes.pace or 1)).state()


def _worth(records: Sequence[Record], pace: int) -> int:
    """For how many deposits a seed counts.

    A bias that rises during one stay in a trap gives that stay too much weight. So a seed is worth
    many stays, but not before enough transitions lie behind it: new kernels must mend its errors.
    """
    made = sum(record["walker_steps"] for record in records[1:]) // pace
    transitions = sum(record["transitions"] for record in records)
    trust = min(transitions / _TRANSITIONS_FOR_TRUST, _STAYS / max(transitions, 1))
    return int((1 / 2 + trust) * made)


def _steepness_in_states(job: Job, labeller: Labeller) -> float:
    assert job.committor is not None
    frames = Frames.join([labeller.frames(s, job.committor.descriptors.atoms) for s in "AB"])
    return float(np.mean(_squared_slopes(job, labeller.problem.masses, frames)))


def _empty(job: Job, series: dict[str, Series]) -> Opes:
    opes = make_opes(job.opes)
    if isinstance(opes, Concurrent):
        opes.coefficients[:] = [each.coefficients for each in series.values()]
        opes.hills[:] = [each.hills for each in series.values()]
        opes.favoured[:] = [each.favoured for each in series.values()]
    return opes


def _widths(job: Job, labeller: Labeller, seed: "_Seed | None", walled: bool) -> list[float]:
    """For each variable of OPES, a width that resolves the narrowest basin and any wall.

    A wider kernel would overfill the sides of that basin, and fence it off.
    """
    assert job.committor is not None
    found, least = [], _STEPS_IN_A_WIDTH * job.timestep
    for number, variable in enumerate(job.variables):
        if isinstance(variable, Descriptors):
            period = variable.kinds[0].period
            spread = min(
                [labeller.spread_of(variable), *(seed.spreads(number, period) if seed else [])]
            )
            width = max(_WIDTH * spread, least * labeller.speed_of(variable))
            found.append(seed.finest(number, width) if seed and walled else width)
        else:
            spread = min(float(np.std(job.committor.network(labeller.values(s)))) for s in "AB")
            width = _Z_WIDTH * float(np.clip(spread, *_Z_SPREADS))
            found.append(max(width, least * seed.speed_of_z(job.committor)) if seed else width)
    return found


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
    """The earlier frames under concurrent metadynamics, along the variables of a new `job`.

    After `apply`, their weights are those under all of the bias but OPES.
    """

    def __init__(self, ensemble: Ensemble, job: Job, labeller: Labeller) -> None:
        assert job.committor is not None and job.kolmogorov is not None
        self._ensemble, self._masses = ensemble, labeller.problem.masses
        self.joined = ensemble.crossed
        if job.kolmogorov.gradient == "coordinates":
            atoms = job.committor.descriptors.atoms
            self._squares = ensemble.each(lambda f: _squared_slopes(job, self._masses, f), atoms)
        else:
            self._squares = squared_slopes(ensemble, job.committor.network)
        own = (
            ensemble.values(v) if isinstance(v, Descriptors) else ensemble.z for v in job.variables
        )
        self._values = np.column_stack([np.zeros((len(ensemble.z), 0)), *own])
        self._periods = job.opes.get("periods", ())
        # A bias that fills a place too little draws walkers in, and is corrected. One that fills it
        # too much keeps them out, so that the error would stay. So each weight is taken less its error.
        doubt = np.minimum(ensemble.estimator.uncertainties, _MOST_DOUBT)[ensemble.cells]
        self._weights = ensemble.weights * np.exp(-doubt)

    @cached_property
    def steepness(self) -> float:
        """The median of |∇z|² over the surface q = 1/2, of which a plateau is no large part."""
        area = dq_dz(self._ensemble.z) * np.sqrt(self._squares) + 1e-300
        return float(np.median(self._squares[draw(area, 1000)]))

    def apply(self, job: Job) -> None:
        assert job.kolmogorov is not None
        ensemble = self._ensemble
        energy = job.kolmogorov.energy(ensemble.z, self._squares)
        self._weights = self._weights * np.exp((energy.min() - energy) / ensemble.kt) + 1e-300

    def speed_of_z(self, committor: Committor) -> float:
        """At a thermal velocity, on the steeper of the frames."""
        ensemble, descriptors = self._ensemble, committor.descriptors
        frames = ensemble.frames(draw(self._squares + 1e-300, 100), descriptors.atoms)
        mobility = mobility_of(descriptors, self._masses)
        squares = squared_gradient(committor, mobility, frames.positions, frames.boxes)
        return float(np.sqrt(ensemble.kt * np.median(squares)))

    def spreads(self, number: int, period: float) -> list[float]:
        """Of one variable, in each intermediate that enough frames describe."""
        ensemble, found = self._ensemble, []
        for basin in ensemble.intermediates:
            weights = ensemble.weights * (ensemble.landscape.of_frames == basin)
            if effective_size(weights) > 30:
                drawn = self._values[draw(weights, 500), number, None]
                found.append(float(Cloud.of(drawn, np.array([period])).spread[0]))
        return found

    def _profile(self, number: int) -> tuple[Array, float]:
        """-ln of the weight in some bins of a variable from one state to the other, and their width."""
        way, span = progress(self._ensemble, self._values[:, number], self._periods[number])
        along = np.histogram(way, _BINS, (0, 1), weights=self._weights)[0]
        return -np.log(np.where(along > 0, along, np.nan)), span / _BINS

    def finest(self, number: int, width: float) -> float:
        """`width`, or less if the way from one state to the other is too steep along a variable."""
        profile, step = self._profile(number)
        steepest = np.nanmax(np.abs(profile[2:] - profile[:-2]), initial=1e-9) / (2 * step)
        return float(np.clip(_RISE_IN_A_WIDTH / steepest, width / 5, width))

    def barrier(self, job: Job) -> float:
        """What is left for OPES to fill between A and B, or as far as the walkers have come."""
        ensemble = self._ensemble
        height = ensemble.landscape.barrier(self._weights, ensemble.notable)
        if not (self.joined and np.isfinite(height)):
            height = height_reached(ensemble, self._weights)
        if "z" in job.variables and self.joined:
            profile = self._profile(job.variables.index("z"))[0]
            height = max(height, np.nanmax(profile) - np.nanmin(profile))
        return height * ensemble.kt

    def fill(self, opes: Opes, deposits: int) -> Opes:
        opes.seed(self._values, self._weights, max(deposits, _FEWEST_DEPOSITS))
        return opes
