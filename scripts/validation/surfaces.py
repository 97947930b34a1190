"""Default runs on the 2D surfaces, against the grid solver and brute-force rates."""

import numpy as np

import openmm_committor
from scripts.support.common import exact_solution, finished_run, minutes, parser

BRUTE_FORCE = {"muller": 7.9e-5, "double_path": 1.02e-5}  # k(B→A), to 3% and 5%
NAMES = [*BRUTE_FORCE, "unequal_wells", "intermediate", "curved_path"]


def main():
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=NAMES)
    options.add_argument("--seeds", type=int, help="default: 5 for the paper's surfaces, else 1")
    arguments = options.parse_args()
    for name in arguments.names:
        exact, ratios = exact_solution(name), []
        print(f"{name}: exact K {exact.k:.5g}, ΔF {exact.delta_f:.3f} kT")
        for seed in range(1, 1 + (arguments.seeds or (5 if name in BRUTE_FORCE else 1))):
            run = finished_run(arguments, name, seed)
            delta_f = run.summary["delta_f"]
            ratios.append(exact.k_of(run.variational_model) / exact.k)
            print(
                f"  seed {seed}: converged {run.summary['converged']}, {minutes(run):.1f} min, "
                f"K/exact {ratios[-1]:.4f}, ΔF {delta_f['value']:.3f} ± {delta_f['error']:.3f}"
            )
            if name in BRUTE_FORCE and seed == 1:
                rate = openmm_committor.rates(run, 4000)["b_to_a"]
                print(
                    f"    k(B→A) {rate['value']:.3g} ± {rate['error']:.1g}, brute force {BRUTE_FORCE[name]}"
                )
            if name == "double_path":
                upper = run.kolmogorov_weights[run.values("y") > 0].sum()
                shares = [f"{c.share.value:.1%}" for c in openmm_committor.Mechanism(run).channels]
                print(f"    Kolmogorov weight at y > 0: {upper:.1%}; channels {shares}")
        print(f"  median K/exact {np.median(ratios):.4f}")


if __name__ == "__main__":
    main()
