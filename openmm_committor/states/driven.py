"""The variables that the bias can drive beside z, by their names."""

import numpy as np

from ..arrays import Array
from ..descriptors import Descriptors, Torsions
from ..descriptors.combination import Combination
from .definition import Cloud, States
from .features import Features

LINE = "the way of the torsions from A to B"


class Driven:
    """They are the features and, if several torsions define the states, the `LINE` between those.

    With a bias on each torsion, all their combinations are about as likely, and only one is a state.
    The line is at its ends only there. `runs` hold the features of the unbiased runs of each state.
    """

    def __init__(self, features: Features, states: States, runs: list[Array]) -> None:
        self._features = features
        self._made: dict[str, Descriptors] = {}
        columns = [column for column in states.order_parameters if features.variable(column)]
        self._turning = [column for column in columns if features.periods[column]]
        self.order_parameters = [LINE] * (len(self._turning) > 1)
        undriven = features.fold.undriven if features.fold else ()
        self.order_parameters += [n for c in columns if (n := features.names[c]) not in undriven]
        if {"funnel_d", "funnel_h"} <= set(self.order_parameters):
            # The solvent is the same beyond both mouths, so one bias on |h| serves both. One on h
            # would keep rising behind the narrower mouth, for as long as a walker waits there.
            self.order_parameters.remove("funnel_h")
        periods = features.periods[self._turning]
        a, b = (_waves(Cloud.of(run[:, self._turning], periods).centre[None])[0] for run in runs)
        self._factors = (b - a) / ((b - a) @ (b - a))

    def variable(self, name: str) -> Descriptors:
        """The same object each time, so that a bias which uses it twice computes it once."""
        if name not in self._made:
            self._made[name] = self._make(name)
        return self._made[name]

    def _make(self, name: str) -> Descriptors:
        if name != LINE:
            found = self._features.variable(self._features.names.index(name))
            assert found is not None
            return found
        fours = [self.variable(self._features.names[c]).kinds[0].points() for c in self._turning]
        source = Torsions(tuple(map(tuple, fours)))  # type: ignore[arg-type]
        return self._features.bind(Combination(source, tuple(self._factors.tolist())))

    def values(self, name: str, features: Array) -> Array:
        """From (frames, features)."""
        if name == LINE:
            return _waves(features[:, self._turning]) @ self._factors
        return features[:, self._features.names.index(name)]


def _waves(angles: Array) -> Array:
    """In the order of `Torsions`."""
    return np.stack([np.sin(angles), np.cos(angles)], axis=2).reshape(len(angles), -1)
