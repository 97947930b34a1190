"""Descriptors of particles that cannot be told apart."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from openmm_committor.descriptors import (
    Coordination,
    Descriptors,
    Distances,
    Moments,
    Sorted,
    Steinhardt,
)
from openmm_committor.descriptors.collection import DescriptorModule

BOX = np.array([[2.4, 0, 0], [0.7, 2.3, 0], [-0.9, 1.0, 2.2]])


def compiled_and_torch(descriptors, x, box):
    """Each form's values, and its gradient of a fixed sum of them."""
    weights = np.linspace(1, 2, len(descriptors))
    values, _, ends, vectors = descriptors.derivatives(x[None], box)
    gradient = np.zeros((len(x) + 1, 3))
    np.add.at(gradient, ends[:, 1], weights[ends[:, :1]] * vectors)
    np.add.at(gradient, ends[:, 2], -weights[ends[:, :1]] * vectors)
    leaf = torch.tensor(x[None], requires_grad=True)
    by_torch = DescriptorModule(descriptors)(leaf, torch.tensor(box[None]))[0]
    by_torch.backward(torch.tensor(weights))
    return (values[0], gradient[:-1]), (by_torch.detach().numpy(), leaf.grad[0].numpy())


@given(
    seed=st.integers(0, 2**32 - 1),
    count=st.integers(2, 40),
    spread=st.floats(0.1, 3),  # from every pair within the cutoff to none
    n=st.integers(1, 18),
    degree=st.sampled_from(range(2, 13, 2)),
)
def test_an_exchange_changes_no_value_and_exchanges_the_gradients(seed, count, spread, n, degree):
    rng, atoms = np.random.default_rng(seed), range(count)
    counts = Coordination(atoms, atoms, 0.4, 1.0, n, 2 * n)
    kinds = [
        Moments(counts, [1, 2, 3]),
        Sorted(Distances(list(itertools.combinations(atoms, 2)))),
        Steinhardt(atoms, 0.5, 1.0, degree),
        Sorted(counts),
    ]
    descriptors = Descriptors(kinds, atoms)
    x, order = spread * rng.normal(size=(count, 3)), rng.permutation(count)
    values, gradient = compiled_and_torch(descriptors, x, BOX)[0]
    for other_values, other_gradient in compiled_and_torch(descriptors, x[order], BOX):
        np.testing.assert_allclose(other_values, values, atol=1e-9)
        np.testing.assert_allclose(other_gradient, gradient[order], atol=1e-7)


@pytest.mark.parametrize(
    ("basis", "cutoff", "q4", "q6"),
    [
        ([(0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)], 0.9, 0.19094, 0.57452),  # fcc
        ([(0, 0, 0), (0.5, 0.5, 0.5)], 1.2, 0.03637, 0.51069),  # bcc, with 14 neighbours
    ],
)
def test_crystals_have_their_known_bond_orders(basis, cutoff, q4, q6):
    x = np.add(np.array(list(np.ndindex(3, 3, 3)))[:, None], basis).reshape(-1, 3)
    atoms = range(len(x))
    descriptors = Descriptors([Steinhardt(atoms, cutoff - 0.1, cutoff, d) for d in (4, 6)], atoms)
    for values, gradient in compiled_and_torch(descriptors, x, 3.0 * np.eye(3)):
        np.testing.assert_allclose(values, [q4, q6], atol=1e-5)
        np.testing.assert_allclose(gradient, 0, atol=1e-12)


def test_sorting_keeps_equal_values_and_passes_nan_on():
    descriptors = Descriptors([Sorted(Distances([(0, 1), (0, 2), (0, 3), (0, 4)]))])
    x = np.array([[[0, 0, 0], [2, 0, 0], [0, 1, 0], [0, 0, 2], [1, 0, 0]]], float)
    assert descriptors(x).tolist() == [[1, 1, 2, 2]]
    x[0, 1] = np.nan
    assert np.isnan(descriptors(x)).any()
