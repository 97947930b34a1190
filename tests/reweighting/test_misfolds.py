"""A heavy form of a chain that walkers seldom meet, among made-up frames."""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from openmm_committor.reweighting.misfolds import find_misfolds
from openmm_committor.states.folds import Fold

RNG = np.random.default_rng(0)
NATIVE, MISFOLD, *COILS = RNG.normal(0, 0.4, (2002, 10, 3))
LABELLER = SimpleNamespace(features=SimpleNamespace(fold=Fold({}, True, tuple(range(10)), 0.35)))


def ensemble(visits, share):
    """The misfold has so many frames among 3,000 others, and this `share` of B's weight."""
    rng = np.random.default_rng(0)
    forms = np.array([NATIVE] * 1000 + [MISFOLD] * visits + COILS)
    turned = forms @ Rotation.random(len(forms), random_state=0).as_matrix()
    positions = (turned + rng.normal(0, 0.03, forms.shape)).astype(np.float32)
    weights = np.repeat([1 / 1000, share / visits, (1 - share) / 2000], [1000, visits, 2000]) / 2
    in_a = np.arange(len(forms)) < 1000
    return SimpleNamespace(
        two_state=True,
        round_trips=5,
        z=weights,
        weights=weights,
        shares=np.array([in_a, ~in_a]),
        walks=[SimpleNamespace(iteration=7)],
        frames=lambda numbers, atoms: SimpleNamespace(positions=positions[numbers]),
    )


def test_only_a_form_that_is_both_heavy_and_seldom_met_is_found():
    ((name, template),) = find_misfolds(ensemble(60, 0.4), LABELLER, {}).items()
    ours, theirs = (x - np.mean(x, axis=0) for x in (template, MISFOLD))
    assert Rotation.align_vectors(ours, theirs)[1] < 0.25 and name.endswith("iteration 7")
    assert not find_misfolds(ensemble(60, 0.1), LABELLER, {})
    assert not find_misfolds(ensemble(600, 0.4), LABELLER, {})


def test_a_known_one_stays_while_it_has_weight_however_often_it_is_met_and_is_not_found_twice():
    known = {"old": MISFOLD.tolist()}
    for visits, share in ((60, 0.4), (600, 0.15)):
        assert find_misfolds(ensemble(visits, share), LABELLER, known) == known
    assert not find_misfolds(ensemble(60, 0.05), LABELLER, known)
