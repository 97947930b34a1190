"""When a run stops, and how it sets the length of the next iteration."""

import pytest
from helpers import WELL

from openmm_committor.inputs.defaults import fill_defaults
from openmm_committor.loop.schedule import judge, plan_next
from openmm_committor.settings.root import validate

SETTINGS = fill_defaults(validate(WELL), 1, False, 2)
FIRST = SETTINGS.steps(SETTINGS.sampling.time)


def records(change=0.0, noise=0.0, error=0.01, length=1, transitions=200):
    last = {
        "k": 1.0,
        "k_before": 1 + change,
        "k_change_error": noise,
        "transitions": transitions,
        "round_trips": transitions // 2,
        "delta_f": {"value": 1.0, "error": error},
        "walker_steps": length * FIRST,
        "barrier": 20.0,
    }
    return [last] * 5


@pytest.mark.parametrize(
    ("evidence", "lacking"),
    [
        ({}, None),
        ({"change": 0.08, "noise": 0.05}, None),
        ({"change": 0.08, "noise": 0.005}, "K on held-out frames"),
        ({"change": 3.0, "noise": 3.0}, "K on held-out frames"),
        ({"error": 0.1}, "the error of ΔF"),
        ({"transitions": 30}, "15 of 20 round trips"),
    ],
)
def test_each_kind_of_evidence_is_needed(evidence, lacking):
    verdict = judge(records(**evidence), SETTINGS)
    assert verdict.converged == (lacking is None) and (lacking or "levelled off") in verdict.reason


@pytest.mark.parametrize(
    ("evidence", "length"),
    [
        ({"error": 0.5, "length": 3}, 6),
        ({"error": 0.5, "length": 6}, 6),
        ({"error": 0.5, "length": 3, "change": 1.0}, 3),
        ({"length": 6, "change": 1.0}, 3),
        ({"length": 4, "change": 1.0, "transitions": 0}, 6),
    ],
)
def test_the_longest_walks_wait_for_a_settled_committor_unless_none_crosses(evidence, length):
    assert plan_next(records(**evidence), SETTINGS).steps == length * FIRST
