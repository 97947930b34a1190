"""Frames that leave nothing to cluster."""

import numpy as np
import pytest

from openmm_committor import CommittorError
from openmm_committor.analysis import find_channels, medoids_along_z


@pytest.mark.parametrize("weight", [0.0, np.nan])
def test_frames_without_flux_have_no_channels(weight):
    with pytest.raises(CommittorError, match="carries any flux"):
        find_channels(np.random.default_rng(0).normal(size=(50, 2)), np.full(50, weight))


def test_frames_that_are_all_alike_are_one_channel():
    (channel,) = find_channels(np.ones((50, 2)), np.ones(50))
    assert channel.share.value == pytest.approx(1) and len(channel.members) == 50


def test_a_constant_z_has_no_path():
    with pytest.raises(CommittorError, match="one value in all frames"):
        medoids_along_z(np.zeros(50), np.ones((50, 2)), np.ones(50), np.zeros(11))
