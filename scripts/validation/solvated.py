"""Chignolin and the calixarene: a shortened whole loop, and 20 ps under the published model.

Both keep the paper's time step and strength of bias. They show stability, not free energies.
"""

import numpy as np

from openmm_committor import Frames
from scripts.support.common import finished_run, parser, reference_data

SHORT = [
    "system.equilibration=1 ps",
    "sampling.walkers=1",
    "sampling.unbiased_time=1 ps",
    "sampling.unbiased_interval=20 fs",
    "sampling.frame_interval=20 fs",
    "convergence.min_iterations=1",
]


def describe(title, run):
    records = run.summary["iterations"]
    failures = sum(record["failed_attempts"] for record in records)
    walkers = [Frames.load(path) for path in sorted(run.path.glob("iteration_0[1-9]/*.h5"))]
    frames = Frames.join(walkers)
    print(
        f"  {title}: {len(walkers)} biased walks of {frames.time.max():.0f} ps, {failures} failed attempts, "
        f"z from {frames.z.min():.1f} to {frames.z.max():.1f}, V_K spans {np.ptp(frames.v_k):.0f} "
        f"and V_OPES {np.ptp(frames.v_opes):.0f} kJ/mol",
        flush=True,
    )


def main():
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=["chignolin", "calixarene"])
    options.add_argument("--workers", type=int, default=1)
    arguments = options.parse_args()
    for name in arguments.names:
        print(name)
        where = {"inputs": reference_data(name), "workers": arguments.workers}
        loop = [
            "sampling.time=2 ps",
            "sampling.max_time=2 ps",
            "bias.opes.pace=20",
            "convergence.max_iterations=2",
        ]
        describe("whole loop", finished_run(arguments, name, 1, SHORT + loop, "_loop", **where))
        published = [
            "training={initial_model: published_z.npz, optimizer: none}",
            "convergence.max_iterations=1",
        ]
        published += ["sampling.time=20 ps", "sampling.max_time=20 ps"]
        describe(
            "published model",
            finished_run(arguments, name, 1, SHORT + published, "_published", **where),
        )


if __name__ == "__main__":
    main()
