"""Alanine in water, with counts of water among its descriptors and without.

ΔF is compared with plain OpenMM on the same box. Each q is compared with the same shots, which
start from transition-state frames of both runs and end on φ.
"""

import json

import numpy as np
import yaml

from openmm_committor.analysis import compare_with_shots
from openmm_committor.display import plus_minus
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware
from scripts.references.torsion_bias import free_energy_of_side
from scripts.support.common import finished_run, parser, reference_data
from scripts.validation.alanine import shots_from

WATER = {
    "type": "coordination",
    "sites": "not water and (element O or element N)",
    "neighbors": "water and element O",
    "r0": "0.33 nm",
    "cutoff": "0.6 nm",
}


def reference(path, problem, steps):
    if not path.exists():
        job = problem.plain_job(Hardware("Reference", "compiled"))
        start = Engine(job).system, problem.positions[0], problem.boxes[0]
        how = (4, 6, 8, 14), (0, 2.3), job.temperature, job.timestep, steps
        path.write_text(json.dumps(free_energy_of_side(*start, *how)), "utf-8")
    return json.loads(path.read_text("utf-8"))


def main():
    options = parser(__doc__)
    options.add_argument("--steps", type=int, default=3_000_000, help="of the reference")
    options.add_argument("--frames", type=int, default=25, help="from each run")
    options.add_argument("--shots", type=int, default=40)
    options.add_argument("--platform", default="CPU")
    arguments = options.parse_args()
    system = reference_data("trials") / "alanine_water" / "alanine_water.yaml"
    given = [f"platform={{name: {arguments.platform}}}"]
    dry = finished_run(arguments, "alanine_water", 1, given, system=system)
    chosen = yaml.safe_load((dry.path / "settings.yaml").read_text("utf-8"))["descriptors"]
    given.append(f"descriptors={json.dumps([*chosen, WATER])}")
    runs = {
        "without water": dry,
        "with water": finished_run(arguments, "alanine_water", 1, given, "_counts", system),
    }
    value, error = reference(arguments.results / "alanine_water.json", dry.problem, arguments.steps)
    print(f"plain OpenMM: ΔF {value:.2f} ± {error:.2f}")
    shots = [shots_from(run, arguments.frames, arguments.shots) for run in runs.values()]
    positions, boxes, reached, fired = map(np.concatenate, zip(*shots, strict=True))
    for name, run in runs.items():
        test = compare_with_shots(run.committor(positions, boxes), reached, fired)
        print(
            f"{name}: converged {run.summary['converged']}, "
            f"{sum(r['steps'] for r in run.summary['iterations']) / 1e6:.1f}M steps, "
            f"ΔF {plus_minus(run.summary['delta_f'])}, RMS error in q {test.rms:.3f}, "
            f"of which the number of shots accounts for {test.noise:.3f}"
        )


if __name__ == "__main__":
    main()
