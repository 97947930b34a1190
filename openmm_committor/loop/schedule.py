"""What the finished iterations say: whether to stop, and how to run the next one.

These are functions of the records and the settings alone, never of the clock, so a resumed run
decides as an unbroken one would.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..settings.root import Settings
from ..storage.plan import Plan
from .record import Record

ENOUGH_TO_TRAIN = 10  # transitions
BARRIER_GROWTH = 1.3
_GROWTH_WHILE_LEARNING, _MOST_GROWTH = 1.5, 4.0
_SOUND = 0.25  # a committor whose K changes by less is worth long walks
_ERROR = "The error of ΔF is above its target"
_SPARE = 1.5  # steps allowed, over those that the wanted transitions should take


@dataclass(frozen=True)
class Verdict:
    finished: bool
    converged: bool
    reason: str
    advice: str = ""


def _k_change(record: Record) -> float:
    """How much the iteration's training changed K, on the same held-out frames."""
    return abs(record["k_before"] / record["k"] - 1) if record["k"] else float("inf")


def _k_has_levelled(record: Record, tolerance: float) -> bool:
    """One heavy frame can move K by a tenth. So noise widens the tolerance, up to four times."""
    noise = record["k_change_error"] / record["k"] if record["k"] else 0.0
    return _k_change(record) <= tolerance + min(2 * noise, 3 * tolerance)


def _further(
    records: Sequence[Record], settings: Settings, order_parameters: Sequence[str]
) -> list[str]:
    """The features that OPES is to drive beside z.

    z varies little within a state, so the clearest order parameter helps it there. The others are needed
    only for intermediates, since z has one value throughout each, however deep it is.
    """
    last, room = records[-1], settings.bias.opes.further or 0
    slow, unsure = (
        last.get("slow_motions", []),
        last.get("intermediates") or not last["round_trips"],
    )
    return [*order_parameters[: max(1, room - len(slow)) if unsure else 1], *slow][:room]


def _transitions_wanted(records: Sequence[Record], settings: Settings) -> tuple[int, str]:
    """As many as are lacking, but few beside those already made while the committor still changes."""
    last, goal = records[-1], settings.convergence
    have, error = 2 * last["round_trips"], last["delta_f"]["error"]
    lacking, cause = 2 * goal.round_trips - have, f"There are only {have // 2} round trips"
    for_error = have * (((error or 0) / (goal.delta_f_error or math.inf)) ** 2 - 1)
    if for_error > max(lacking, 0):
        lacking, cause = math.ceil(1.05 * for_error), _ERROR
    most = 2 * have if _k_change(last) < _SOUND else have // 2
    return max(ENOUGH_TO_TRAIN, have // 16, min(lacking, most)), cause if lacking > 0 else ""


def plan_next(
    records: Sequence[Record], settings: Settings, order_parameters: Sequence[str] = ()
) -> tuple[Plan, str]:
    """The plan, and what to tell the user of it. `order_parameters` define the states."""
    sampling, opes, last = settings.sampling, settings.bias.opes, records[-1]
    least, most = settings.steps(sampling.time), settings.steps(sampling.max_time)
    further = tuple(_further(records, settings, order_parameters))
    if not last["iteration"]:
        return Plan(least, opes.barrier, further), ""
    before, barrier, made = last["walker_steps"], last["barrier"], last["transitions"]
    wanted, cause = _transitions_wanted(records, settings)
    if stuck := made < 2:
        cause = "There was only one crossing" if made else "No walker crossed"
        steps = before * _GROWTH_WHILE_LEARNING
        if barrier and opes.max_barrier:
            barrier = min(opes.max_barrier, barrier * BARRIER_GROWTH)
    else:
        most_growth = _MOST_GROWTH if _k_change(last) < _SOUND else _GROWTH_WHILE_LEARNING
        steps = before * min(_SPARE * wanted / made, most_growth)
    interval = settings.steps(sampling.frame_interval)
    steps = max(least, min(most, int(steps) // interval * interval))
    changes = []
    if stuck and barrier != last["barrier"]:
        unit = "kT" if settings.system.reduced else "kJ/mol"
        changes.append(
            f"raising the barrier to {barrier:.3g} {unit} (limit {opes.max_barrier:.3g})"
        )
    if steps > before:
        changes.append(f"allowing each walker up to {steps:,} steps")
    if stuck and not changes:
        changes.append(
            "the barrier and the length are at their limits, so trying the new committor"
        )
    plan = Plan(
        steps,
        barrier,
        further,
        enough=wanted,
        for_error=cause == _ERROR,
        expected=made * steps / before,
    )
    return plan, f"{cause}: {' and '.join(changes)}" if cause and changes else ""


def judge(records: Sequence[Record], settings: Settings) -> Verdict:
    goal, biased = settings.convergence, len(records) - 1
    if biased < 1:
        return Verdict(
            False, False, "no biased iteration has finished", "Run the same command to go on."
        )
    last, missing = records[-1], []
    error, target = last["delta_f"]["error"], goal.delta_f_error or 0
    if last["delta_f"]["value"] is None:
        missing.append("no walker has crossed to the other state and back, so there is no ΔF")
    else:
        if last["round_trips"] < goal.round_trips:
            missing.append(f"there are {last['round_trips']} of {goal.round_trips} round trips")
        if error is None or error > target:
            missing.append(
                f"the error of ΔF is {error or float('inf'):.2g}, above the target of {target:.2g}"
            )
        if last["transitions"] < 2:
            missing.append("no walker crossed and came back under the latest committor")
    if not _k_has_levelled(last, goal.k_tolerance):
        change = _k_change(last)
        amount = f"{change:.1%}" if change < 1 else "more than a factor of 2"
        missing.append(f"K on held-out frames still changed by {amount}")
    driven = {name for record in records for name in record.get("further_variables", ())}
    for name in sorted(set(_further(records, settings, ())) - driven):
        missing.append(f"the slow motion {name} has not been sampled yet")
    if not missing and biased >= (goal.min_iterations or 1):
        reason = f"K has levelled off, there are {last['round_trips']} round trips, "
        reason += "and the error of ΔF is within its target"
        return Verdict(True, True, reason)
    reason = (
        "; ".join(missing) or f"only {biased} of at least {goal.min_iterations} iterations have run"
    )
    if biased < (goal.max_iterations or 0):
        return Verdict(False, False, reason, "Run the same command to go on.")
    advice = f"To go on, repeat the command with --set convergence.max_iterations={biased + 5}."
    if last["delta_f"]["value"] is None:
        advice += (
            " If that does not cross either, start anew with a higher bias.opes.barrier, a longer"
            " sampling.time, or descriptors that include the slow motion."
        )
    return Verdict(
        True,
        False,
        f"the budget of {goal.max_iterations} iterations is spent, and {reason}",
        advice,
    )
