"""What the finished iterations say: whether to stop, and how to run the next one.

These are functions of the records and the settings alone, never of the clock, so a resumed run
decides as an unbroken one would.
"""

from dataclasses import dataclass
from typing import Any

from ..settings.root import Settings

Record = dict[str, Any]

_BARRIER_GROWTH = 1.3
_TIME_GROWTH = 1.5
_SOUND = 0.1  # a committor whose K changes by less is worth long walks
_LONGEST_WHILE_LEARNING = 3  # times sampling.time


@dataclass(frozen=True)
class Plan:
    steps: int  # for each walker
    barrier: float | None
    note: str = ""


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


def plan_next(records: list[Record], settings: Settings) -> Plan:
    sampling, opes, goal = settings.sampling, settings.bias.opes, settings.convergence
    least, most = settings.steps(sampling.time), settings.steps(sampling.max_time)
    if len(records) < 2:
        return Plan(least, opes.barrier)
    last = records[-1]
    steps, barrier, error = last["walker_steps"], last["barrier"], last["delta_f"]["error"]
    stuck, growth, cap = last["transitions"] < 2, _TIME_GROWTH, most
    while_learning = _LONGEST_WHILE_LEARNING * least
    if stuck and barrier and opes.max_barrier:
        barrier = min(opes.max_barrier, barrier * _BARRIER_GROWTH)
    if stuck:
        cause = "No walker crossed" if not last["transitions"] else "There was only one crossing"
    elif last["transitions"] < goal.round_trips:
        cause = f"There were only {last['transitions']} transitions"
    elif error is None or error > (goal.delta_f_error or 0):
        cause = "The error of ΔF is above its target"
        if _k_change(last) >= _SOUND:
            cap = max(steps, while_learning)
        elif error and error > 1.5 * (goal.delta_f_error or 0):
            growth = 2.0  # only frames are lacking
    else:
        return Plan(min(max(steps, least), while_learning), barrier)
    interval = settings.steps(sampling.frame_interval)
    longer = max(least, min(most, cap, int(steps * growth) // interval * interval))
    changes = []
    if barrier != last["barrier"]:
        unit = "kT" if settings.system.reduced else "kJ/mol"
        changes.append(
            f"raising the barrier to {barrier:.3g} {unit} (limit {opes.max_barrier:.3g})"
        )
    if longer > steps:
        changes.append(f"lengthening each walker to {longer:,} steps (limit {most:,})")
    if stuck and not changes:
        changes.append(
            "the barrier and the length are at their limits, so trying the new committor"
        )
    return Plan(longer, barrier, f"{cause}: {' and '.join(changes)}" if changes else "")


def judge(records: list[Record], settings: Settings) -> Verdict:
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
    if not missing and biased >= (goal.min_iterations or 1):
        reason = f"K has levelled off, there are {last['round_trips']} round trips, "
        reason += "and the error of ΔF is within its target"
        return Verdict(True, True, reason)
    reason = (
        "; ".join(missing) or f"only {biased} of at least {goal.min_iterations} iterations have run"
    )
    if biased < goal.max_iterations:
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
