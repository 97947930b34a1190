"""What the finished iterations say: whether to stop, and how long the next one is.

These are functions of the records and the settings alone, never of the clock, so a resumed run
decides as an unbroken one would.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..display import judged_by
from ..settings.root import Settings
from .record import Record

_K_TOLERANCE = 0.03  # beyond which q is said to be still improving, unless the user gives another
_FEWEST_FOR_K = 100  # effective frames. On fewer, K can stand still far above its least value
# An iteration's steps, over all before it: at least, while nothing can be foreseen, and at most.
_LEAST_GROWTH, _USUAL_GROWTH, _MOST_GROWTH = 1 / 10, 1 / 3, 1.0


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
    still = _k_change(record) <= tolerance + min(2 * noise, 3 * tolerance)
    return still and record["kolmogorov_sample_size"] >= _FEWEST_FOR_K


def _sampling_error(record: Record) -> float:
    """The part of the error of ΔF, or else of ΔG°, that more steps would lessen."""
    if binding := record.get("binding_free_energy"):
        return math.inf if binding["error"] is None else binding["error"]
    error = record["delta_f"]["error"]
    basins = record.get("basin_error", 0.0)
    return math.inf if error is None else math.sqrt(max(error**2 - basins**2, 0.0))


def further_variables(
    records: Sequence[Record], settings: Settings, order_parameters: Sequence[str]
) -> tuple[str, ...]:
    """The features that are biased beside z, which varies little within any basin, however deep."""
    slow, room = records[-1].get("slow_motions", []), settings.bias.opes.further or 0
    return (*order_parameters[: max(1, room - len(slow))], *slow)[:room]


def next_steps(records: Sequence[Record], settings: Settings) -> int:
    """For each walker: what the targets still lack, or half of it while that is much."""
    sampling, goal, last = settings.sampling, settings.convergence, records[-1]
    done, growth = sum(record["walker_steps"] for record in records[1:]), _USUAL_GROWTH
    # A disagreement may pass or last, and does not fade as the rest of the error does.
    if last["transitions"] >= 2 and last.get("disagreement") is None:
        for_error = (_sampling_error(last) / (goal.delta_f_error or math.inf)) ** 2 - 1
        for_trips = 2 * (goal.round_trips - last["round_trips"]) / last["transitions"]
        lacking = 1.05 * max(for_error, for_trips * last["walker_steps"] / done)
        growth = min(max(lacking / 2, min(lacking, _USUAL_GROWTH), _LEAST_GROWTH), _MOST_GROWTH)
    least, most, interval = map(
        settings.steps, (sampling.time, sampling.max_time, sampling.frame_interval)
    )
    return max(least, min(most, int(growth * done) // interval * interval))


def _missing(records: Sequence[Record], settings: Settings) -> list[str]:
    """Each thing that keeps the run from having converged."""
    goal, last, missing = settings.convergence, records[-1], []
    error, target = _sampling_error(last), goal.delta_f_error or 0
    name = judged_by(last)[1]
    if math.isinf(error):
        missing.append(f"the frames do not join the two states, so there is no {name}")
    else:
        if last["round_trips"] < goal.round_trips:
            missing.append(f"there are {last['round_trips']} of {goal.round_trips} round trips")
        if error > target:
            above = "just above" if f"{error:.2g}" == f"{target:.2g}" else "above"
            missing.append(
                f"the error of {name} is {error:.2g}, {above} the target of {target:.2g}"
            )
            if last.get("disagreement") is not None:
                missing.append(describe_disagreement(last))
        if last["transitions"] < 2:
            missing.append("no walker crossed and came back under the latest committor")
    if goal.k_tolerance and not _k_has_levelled(last, goal.k_tolerance):
        missing.append(_describe_k(last))
    driven = {name for record in records for name in record.get("further_variables", ())}
    for name in sorted(set(further_variables(records, settings, ())) - driven):
        missing.append(f"the slow motion {name} has not been sampled yet")
    return missing


def describe_disagreement(record: Record) -> str:
    along = record.get("disagreement")
    cause = f"they differ most in {along}" if along else "no descriptor or variable shows why"
    return f"the walkers disagree about ΔF, and {cause}"


def _describe_k(record: Record) -> str:
    if (frames := record["kolmogorov_sample_size"]) < _FEWEST_FOR_K:
        return f"K rests on only {frames:.0f} effective frames"
    change = _k_change(record)
    amount = f"{change:.1%}" if change < 1 else "more than a factor of 2"
    return f"K on held-out frames still changed by {amount}"


def _converged(last: Record, settings: Settings) -> Verdict:
    goal, advice = settings.convergence, []
    reason = f"there are {last['round_trips']} round trips, and the "
    key, name = judged_by(last)
    if key == "delta_f" and last.get("basin_error", 0.0) > (goal.delta_f_error or 0):
        reason += "error from sampling is within its target"
        advice.append(
            f"But ΔF moves by {last['basin_error']:.2g} with how its basins are drawn, which the "
            "error includes: see the report's basins, and give states.A.region and states.B.region."
        )
    else:
        reason += f"error of {name} is within its target"
    if _k_has_levelled(last, goal.k_tolerance or _K_TOLERANCE):
        return Verdict(True, True, f"K has levelled off, {reason}", " ".join(advice))
    advice.append(
        f"q may still improve, since {_describe_k(last)}. To go on until it levels off, repeat the "
        f"command with --set convergence.k_tolerance={_K_TOLERANCE}."
    )
    return Verdict(True, True, reason, " ".join(advice))


def judge(records: Sequence[Record], settings: Settings) -> Verdict:
    goal, biased = settings.convergence, len(records) - 1
    if biased < 1:
        return Verdict(
            False, False, "no biased iteration has finished", "Run the same command to go on."
        )
    last, missing = records[-1], _missing(records, settings)
    if not missing and biased >= (goal.min_iterations or 1):
        return _converged(last, settings)
    reason = (
        "; ".join(missing) or f"only {biased} of at least {goal.min_iterations} iterations have run"
    )
    if biased < (goal.max_iterations or 0):
        return Verdict(False, False, reason, "Run the same command to go on.")
    advice = f"To go on, repeat the command with --set convergence.max_iterations={biased + 5}."
    if last["delta_f"]["value"] is None:
        advice += (
            " If that does not cross either, start anew with a higher bias.opes.max_barrier, a longer"
            " sampling.time, or descriptors that include the slow motion."
        )
    return Verdict(
        True,
        False,
        f"the budget of {goal.max_iterations} iterations is spent, and {reason}",
        advice,
    )
