"""Standard errors from the influence of each block of frames, and from walkers that disagree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from ..arrays import Array
from .dham import Influences

_CONFIDENCE = 0.99  # with which walkers are said to disagree
# A few blocks can agree by luck. The likelihood's own variance counts as much as so many of them.
_PRIOR_BLOCKS = 4
_MOST_LEVERAGE = 0.8  # so that a sum which one block holds alone still has an error


class Variances(NamedTuple):
    sampling: Array
    disagreement: Array

    @property
    def error(self) -> Array:
        return np.sqrt(self.sampling + self.disagreement)


def variances(influences: Influences, groupings: Sequence[Array]) -> Variances:
    """The sandwich estimate over blocks, and what groups of them differ by beyond that.

    A heavy block draws the estimate toward itself, and so hides its own deviation. Its leverage
    corrects for that, as a jackknife would (MacKinnon and White, J. Econom. 29, 305, 1985).

    Each of `groupings` puts the blocks into groups that are independent if all is well, such as
    walks. Their scatter counts by as much as it exceeds what an F test allows, so the error grows
    steadily with a disagreement, up to the standard error of the groups' own answers.
    """
    parts = influences.of_blocks / (1 - np.minimum(influences.leverages, _MOST_LEVERAGE))
    parts *= np.sqrt(1 - 1 / len(parts))
    sandwich = np.sum(parts**2, axis=0)
    blocks = 3 * sandwich**2 / (np.sum(parts**4, axis=0) + 1e-300)  # that have a say
    doubt = _PRIOR_BLOCKS / (_PRIOR_BLOCKS + blocks)
    sampling = sandwich + doubt * np.maximum(influences.counting - sandwich, 0.0)
    excess = np.zeros_like(sampling)
    for groups in groupings:
        members = np.unique(groups)[:, None] == groups
        sizes, totals = members.sum(axis=1, keepdims=True), members @ parts
        if len(members) < 2:
            continue
        within = (members @ parts**2 - totals**2 / sizes) * sizes / np.maximum(sizes - 1, 1)
        within = np.maximum(within, 1e-100)
        # Welch and Satterthwaite's degrees of freedom, since a few long walks outweigh the rest.
        count = np.maximum(within.sum(axis=0) ** 2 / np.sum(within**2, axis=0), 2)
        freedom = within.sum(axis=0) ** 2 / np.sum(within**2 / np.maximum(sizes - 1, 1), axis=0)
        between = np.sum(totals**2, axis=0) * count / (count - 1)
        allowed = fdtri(count - 1, freedom, _CONFIDENCE) * within.sum(axis=0)
        excess = np.maximum(excess, between - np.maximum(allowed, sampling))
    return Variances(sampling, excess)
