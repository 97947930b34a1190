"""When a run stops, and how it sets the length of the next iteration."""

import pytest
from helpers import WELL

from openmm_committor.inputs.defaults import fill_defaults
from openmm_committor.loop.schedule import judge, plan_next
from openmm_committor.settings.root import load_source, validate
from openmm_committor.storage.plan import Plan

SETTINGS = fill_defaults(validate(WELL), 1, False, 2)
FIRST, TARGET = SETTINGS.steps(SETTINGS.sampling.time), SETTINGS.convergence.delta_f_error


def records(change=0.0, noise=0.0, error=0.01, length=1, transitions=200, **more):
    last = {
        "iteration": 4,
        "k": 1.0,
        "k_before": 1 + change,
        "k_change_error": noise,
        "transitions": transitions,
        "round_trips": transitions // 2,
        "delta_f": {"value": 1.0, "error": error},
        "walker_steps": length * FIRST,
        "barrier": 20.0,
    }
    return [last | more] * 5


@pytest.mark.parametrize(
    ("evidence", "lacking"),
    [
        ({}, None),
        ({"change": 0.08, "noise": 0.05}, None),
        ({"change": 0.08, "noise": 0.005}, "K on held-out frames"),
        ({"change": 3.0, "noise": 3.0}, "K on held-out frames"),
        ({"error": 0.1}, "the error of ΔF"),
        ({"transitions": 30}, "15 of 20 round trips"),
        ({"slow_motions": ["y"]}, "the slow motion y has not been sampled"),
        ({"slow_motions": ["y"], "further_variables": ["x", "y"]}, None),
    ],
)
def test_each_kind_of_evidence_is_needed(evidence, lacking):
    verdict = judge(records(**evidence), SETTINGS)
    assert verdict.converged == (lacking is None) and (lacking or "levelled off") in verdict.reason


@pytest.mark.parametrize(
    ("evidence", "length", "enough"),
    [
        ({"error": 9.0, "length": 10}, 30, 400),
        ({"error": 9.0, "length": 50}, 100, 400),
        ({"error": 9.0, "length": 10, "change": 1.0}, 7.5, 100),
        ({"error": 1.2 * TARGET, "length": 10}, 6.975, 93),
        ({"length": 10, "change": 1.0}, 1, 12),
        ({"length": 4, "transitions": 0}, 6, 10),
    ],
)
def test_lengths_follow_from_the_transitions_that_are_lacking(evidence, length, enough):
    plan = plan_next(records(**evidence), SETTINGS)[0]
    assert (plan.steps, plan.enough) == (pytest.approx(length * FIRST, abs=50), enough)


def test_slow_motions_take_the_place_of_the_least_clear_order_parameters():
    for intermediates, further in ((0, ("a", "s")), (2, ("a", "b", "s"))):
        found = records(slow_motions=["s"], intermediates=intermediates)
        assert plan_next(found, SETTINGS, ["a", "b", "c"])[0].further == further


def test_a_walk_ends_once_it_has_crossed_enough_or_plainly_will_not():
    plan = Plan(8 * FIRST, 20.0, enough=50, expected=80)
    assert plan.legs(FIRST, 50) == [n * FIRST // 2 for n in range(2, 17)]
    assert plan.is_over(FIRST, 50) and plan.is_over(2 * FIRST, 1)
    assert not plan.is_over(FIRST, 0) and not plan.is_over(7 * FIRST, 49)


@pytest.mark.parametrize(
    ("atoms", "steps"), [(22, 100), (6000, 500), (50_001, 2000), (10**6, 2000)]
)
def test_a_larger_system_is_read_less_often(atoms, steps):
    settings = fill_defaults(load_source("alanine.yaml").settings, atoms, True, 45)
    assert settings.steps(settings.sampling.frame_interval) == steps
