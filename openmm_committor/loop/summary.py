"""`summary.json`: the answer, and the record of each iteration."""

from typing import Any

from ..inputs.problem import Problem
from ..storage.files import write_json
from ..storage.folder import RunFolder
from .record import Record
from .schedule import judge


def summarize(problem: Problem, records: list[Record]) -> dict[str, Any]:
    verdict = judge(records, problem.settings)
    delta_f = records[-1]["delta_f"] if records else {"value": None, "error": None}
    nothing = {"value": None, "error": None, "unit": f"1/{problem.time_unit}"}
    return {
        "finished": verdict.finished,
        "converged": verdict.converged,
        "reason": verdict.reason,
        "advice": verdict.advice,
        "delta_f": {**delta_f, "unit": problem.energy_unit},
        "rates": {"a_to_b": nothing, "b_to_a": nothing, "note": "They have not been computed yet."},
        "slow_motions": records[-1].get("slow_motions", []) if records else [],
        "intermediates": records[-1].get("intermediates", 0) if records else 0,
        "k_unit": "reduced" if problem.settings.system.reduced else "1/(amu nm^2)",
        "seed": problem.settings.seed,
        "iterations": records,
    }


def write_summary(folder: RunFolder, problem: Problem, records: list[Record]) -> None:
    write_json(folder.summary, summarize(problem, records))
