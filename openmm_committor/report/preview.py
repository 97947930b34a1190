"""The page that shows a complex in its funnel, before any run."""

from pathlib import Path

import numpy as np
import yaml

from ..inputs.problem import Problem
from ..storage.files import write_text
from ..storage.trajectory import Frames
from .molecule import View, scene
from .page import Section, render


def write_preview(problem: Problem, path: Path) -> None:
    funnel, none = problem.funnel, np.zeros(2)
    assert funnel is not None
    frames = Frames(
        problem.positions[:, problem.stored_atoms], problem.boxes, none, none, none, none
    )
    heights = problem.variables["funnel_h"](problem.positions, problem.boxes)[:, 0]
    views = [
        View(
            f"State {state}", frames[n : n + 1], [f"The ligand is at h = {heights[n]:z.2f} nm."], []
        )
        for n, state in enumerate("AB")
    ]
    verdict = [
        "The ligand can leave only through this funnel. Look at it before you run.",
        "The cone should hold every pose that you expect, and lead out the way that you believe in. "
        "Where the ligand counts as unbound, it should be clear of the receptor.",
        "For another way out, give funnel.toward. Any key below can be written in your own file.",
    ]
    written = yaml.safe_dump({"funnel": problem.settings.as_data()["funnel"]}, sort_keys=False)
    sections = [
        Section("The complex", scene=scene(problem, views)),
        Section("The funnel", verbatim=written),
    ]
    write_text(path, render(problem.settings.title or path.stem, True, verdict, sections, {}))
