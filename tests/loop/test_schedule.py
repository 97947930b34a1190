"""When a run stops, and how it sets the length of the next iteration."""

import pytest
from helpers import WELL

from openmm_committor.inputs.defaults import fill_defaults, with_value
from openmm_committor.loop.schedule import further_variables, judge, next_steps
from openmm_committor.settings.root import load_source, validate

SETTINGS = fill_defaults(validate(WELL), 1, False, 2)
FIRST, TARGET = SETTINGS.steps(SETTINGS.sampling.time), SETTINGS.convergence.delta_f_error


def records(change=0.0, noise=0.0, error=0.01, length=1, transitions=200, **more):
    last = {
        "iteration": 4,
        "k": 1.0,
        "k_before": 1 + change,
        "k_change_error": noise,
        "kolmogorov_sample_size": 500.0,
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
        ({"error": 0.1, "disagreement": "y"}, "disagree about ΔF, and they differ most in y"),
        ({"delta_f": {"value": None, "error": None}}, "do not join the two states"),
        ({"error": 0.1}, "the error of ΔF"),
        ({"binding_free_energy": {"value": -9.0, "error": 0.1}}, "the error of ΔG°"),
        ({"binding_free_energy": {"value": None, "error": None}}, "there is no ΔG°"),
        ({"binding_free_energy": {"value": -9.0, "error": 0.01}, "error": 0.1}, None),
        ({"transitions": 30}, "15 of 20 round trips"),
        ({"slow_motions": ["y"]}, "the slow motion y has not been sampled"),
        ({"slow_motions": ["y"], "further_variables": ["x", "y"]}, None),
    ],
)
def test_each_kind_of_evidence_is_needed(evidence, lacking):
    verdict = judge(records(**evidence), SETTINGS)
    assert verdict.converged == (lacking is None) and (lacking or "levelled off") in verdict.reason


@pytest.mark.parametrize(
    ("change", "noise", "level"), [(0.08, 0.05, True), (0.08, 0.005, False), (3, 3, False)]
)
def test_k_holds_a_run_up_only_if_the_user_asks_for_that(change, noise, level):
    verdict = judge(records(change, noise), SETTINGS)
    assert verdict.converged and ("convergence.k_tolerance" in verdict.advice) != level
    strict = with_value(SETTINGS, "convergence.k_tolerance", 0.03)
    assert judge(records(change, noise), strict).converged == level


def test_a_k_that_stands_still_on_few_frames_is_not_called_level():
    verdict = judge(records(kolmogorov_sample_size=46.0), SETTINGS)
    assert verdict.converged and "levelled" not in verdict.reason
    assert "K rests on only 46 effective frames" in verdict.advice


def test_an_error_that_no_sampling_lessens_ends_the_run_with_a_warning():
    verdict = judge(records(error=2.0, basin_error=2.0), SETTINGS)
    assert verdict.finished and "moves by 2 with how its basins are drawn" in verdict.advice


@pytest.mark.parametrize(
    ("evidence", "length"),
    [
        ({"error": 9.0, "length": 10}, 40),
        ({"error": 9.0, "length": 50}, 100),
        ({"error": 1.5 * TARGET, "length": 10}, 26.25),
        ({"error": 1.1 * TARGET, "length": 10}, 8.82),
        ({"length": 10}, 4),
        ({"length": 10, "transitions": 20}, 40 * 1.05 / 4),
        ({"length": 3, "transitions": 0}, 4),
        ({"error": 9.0, "length": 3, "disagreement": ""}, 4),
    ],
)
def test_lengths_follow_from_what_is_lacking(evidence, length):
    assert next_steps(records(**evidence), SETTINGS) == pytest.approx(length * FIRST, abs=50)


def test_slow_motions_take_the_place_of_the_least_clear_order_parameters():
    found, few = records(slow_motions=["s"]), with_value(SETTINGS, "bias.opes.further", 3)
    assert further_variables(found, SETTINGS, ["a", "b", "c"]) == ("a", "b", "c", "s")
    assert further_variables(found, few, ["a", "b", "c"]) == ("a", "b", "s")


@pytest.mark.parametrize(
    ("atoms", "steps"), [(22, 200), (6000, 500), (50_001, 2000), (10**6, 2000)]
)
def test_a_larger_system_is_read_less_often(atoms, steps):
    settings = fill_defaults(load_source("alanine.yaml").settings, atoms, True, 45)
    assert settings.steps(settings.sampling.frame_interval) == steps
