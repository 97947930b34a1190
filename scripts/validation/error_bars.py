"""How often the exact ΔF lies within two error bars, over many short runs on a 2D surface."""

import numpy as np

from scripts.support.common import exact_solution, finished_run, parser

SHORT = [
    "convergence.delta_f_error=0.2",
    "training.steps=15",
    "training.hidden=[10, 10]",
    "sampling.frame_interval=100 steps",
    "sampling.unbiased_time=20000 steps",
]


def main():
    options = parser(__doc__)
    options.add_argument("--system", default="high_barrier")
    options.add_argument("--seeds", type=int, default=20)
    arguments = options.parse_args()
    exact, pulls = exact_solution(arguments.system).delta_f, []
    for seed in range(1, arguments.seeds + 1):
        delta_f = finished_run(arguments, arguments.system, seed, SHORT, "_short").summary[
            "delta_f"
        ]
        pulls.append((delta_f["value"] - exact) / delta_f["error"])
        print(f"seed {seed}: {delta_f['value']:.3f} ± {delta_f['error']:.3f}", flush=True)
    print(
        f"exact {exact:.3f}: within two error bars {np.sum(np.abs(pulls) < 2)} times of {len(pulls)}"
    )
    print(
        f"deviations in error bars: mean {np.mean(pulls):.2f}, RMS {np.sqrt(np.mean(np.square(pulls))):.2f}"
    )


if __name__ == "__main__":
    main()
