"""Comparing sets of descriptors by the K that each reaches on the frames of one run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..descriptors import Descriptors
from ..reweighting.thinning import fill
from ..settings.atoms import DescriptorSpec
from ..settings.document import read_document
from ..settings.input_files import Finder
from ..settings.root import located, parse_section
from ..training import TrainingSettings, train
from .reader import Run

_SEPARATED = 0.01


class Ranked(NamedTuple):
    """`separates` is false if the set cannot hold q at 0 and 1. Its K then means nothing."""

    name: str
    descriptors: int
    k: float
    separates: bool


def rank_descriptors(
    run: Run, sets: Mapping[str, Descriptors], frames: int = 20_000
) -> list[Ranked]:
    """Train each set afresh on the same frames. The best, with the lowest held-out K, comes first."""
    ensemble, problem, ranked = run.ensemble, run.problem, []
    for name, descriptors in sets.items():
        data = run.data.labeller.dataset(descriptors)
        fit = train(fill(data, ensemble, frames, 0), TrainingSettings(), seed=problem.settings.seed)
        ranked.append(
            Ranked(
                name,
                len(descriptors),
                fit.k,
                bool(fit.boundary < _SEPARATED and np.isfinite(fit.k)),
            )
        )
    return sorted(ranked, key=lambda each: (not each.separates, each.k))


def read_sets(run: Run, path: Path) -> dict[str, Descriptors]:
    """From a YAML file that maps names to lists of descriptors."""
    document, selector = (
        read_document(path),
        run.problem.selector(Finder((path.parent,))),
    )
    sets: dict[str, Any] = {}
    with located(document):
        for name, data in document.data.items():
            specs = parse_section(
                tuple[DescriptorSpec, ...], data, run.problem.settings.scales, name
            )
            sets[name] = selector.descriptors(specs, name)
    return sets
