"""Default alanine runs, against the reference F(φ), the published model and unbiased shots.

Each model is judged on the frames of the next seed's run, which neither it nor the published
model has seen. Shots end on φ, so that no model has a say in their outcome.
"""

import numpy as np

from openmm_committor.analysis import compare_with_shots
from openmm_committor.analysis.weights import draw
from openmm_committor.descriptors import Descriptors, Torsions
from openmm_committor.display import plus_minus
from openmm_committor.model import dq_dz
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.shooting import Observation, ShotBatch, Start, shoot
from openmm_committor.simulation.walker import Parcel
from openmm_committor.storage.shots import Aim
from openmm_committor.training.metric import mobility_of, squared_gradient
from scripts.support.common import (
    finished_run,
    minutes,
    parser,
    production,
    published_model,
    reference_data,
    rms_after_shift,
)


def k_on(run, committor):
    mobility = mobility_of(committor.descriptors, run.problem.masses)

    def squares(frames):
        z = committor.network(committor.descriptors.values(frames.positions))
        return dq_dz(z) ** 2 * squared_gradient(committor, mobility, frames.positions, None)

    return run.ensemble.weights @ run.ensemble.each(squares, committor.descriptors.atoms)


PHI = Descriptors([Torsions([(4, 6, 8, 14)], as_angle=True)])


def by_phi(positions, boxes):
    phi = np.degrees(PHI(positions)[:, 0])
    places = np.where((phi < -70) | (phi > 170), 0, np.where((phi > 55) & (phi < 90), 1, -1))
    return Observation(places, 0 * phi, phi[:, None])


def shots_from(run, frames, shots):
    """Transition-state frames of `run`, and how many shots from each reach φ = 55° before -70°."""
    in_transition = run.weights_near_barrier()
    whole = run.ensemble.frames(draw(in_transition, frames, distinct=True))
    positions, boxes = whole.positions, [None] * frames if whole.boxes is None else whole.boxes
    parcel = Parcel.of(run.problem.plain_job(Hardware("Reference", "compiled")))
    starts = [
        Start(Aim(False, number, repeat), number, positions[number], boxes[number])
        for number in range(frames)
        for repeat in range(shots // 2)
    ]
    pairs, _ = shoot(ShotBatch(parcel, by_phi, starts, 2**16, 10, 8, 50_000))
    ends = np.reshape([pair.ends for pair in pairs], (len(positions), -1))
    return positions, whole.boxes, (ends == 1).sum(axis=1), (ends >= 0).sum(axis=1)


def with_and_without_v_k(arguments, run, as_in_paper=True):
    """Two runs under the committor of `run`, with the same length and the same OPES barrier."""
    both, tag = ["sampling.time=2 ns", "bias.opes.variables=[z]"], ""
    if as_in_paper:
        both += [
            "bias.opes.barrier=30 kJ/mol",
            "bias.kolmogorov.strength=2 kJ/mol",
            "bias.kolmogorov.epsilon=1e-7",
        ]
        tag = "_paper"
    alone = [*both, "bias.kolmogorov.strength=0"]
    return {
        "OPES + V_K": production(arguments, "alanine", run, f"{tag}_both", both),
        "OPES alone": production(arguments, "alanine", run, f"{tag}_opes", alone),
    }


def compare_shares(title, runs):
    for name, run in runs.items():
        share, delta_f = np.mean(np.abs(run.ensemble.q - 0.5) < 0.3), run.summary["delta_f"]
        print(
            f"{title}, {name}: {share:.1%} of frames with 0.2 < q < 0.8, ΔF {plus_minus(delta_f)}"
        )


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--frames", type=int, default=100)
    options.add_argument("--shots", type=int, default=150)
    arguments = options.parse_args()
    reference = np.loadtxt(reference_data("alanine") / "fes_phi.csv", delimiter=",", skiprows=1)[
        :, 1
    ]
    runs = [finished_run(arguments, "alanine", seed) for seed in range(1, arguments.seeds + 1)]
    published = published_model("alanine", runs[0].model.descriptors)
    # One more run supplies the frames for shots, so that they are new to every model.
    outside = with_and_without_v_k(arguments, runs[0], as_in_paper=False)
    path = arguments.results / f"alanine_shots_{arguments.frames}_{arguments.shots}.npz"
    if not path.exists():
        positions, _, *counts = shots_from(outside["OPES + V_K"], arguments.frames, arguments.shots)
        np.savez(path, positions, *counts)
    positions, reached, fired = np.load(path).values()
    ratios, errors = [], []
    for seed, (run, other) in enumerate(zip(runs, [*runs[1:], runs[0]], strict=True), 1):
        profile = run.free_energy("phi", bins=[np.linspace(-np.pi, np.pi, 37)]).free_energy
        rms = rms_after_shift(profile[reference < 20], reference[reference < 20])
        ratios.append(k_on(other, run.variational_model) / k_on(other, published))
        errors.append(compare_with_shots(run.committor(positions), reached, fired).rms)
        delta_f = run.summary["delta_f"]
        before = compare_with_shots(run.variational_model(positions), reached, fired).rms
        print(
            f"seed {seed}: converged {run.summary['converged']}, {minutes(run):.1f} min, "
            f"ΔF {delta_f['value']:.2f} ± {delta_f['error']:.2f} kJ/mol, F(φ) RMS {rms:.2f}, "
            f"K/published {ratios[-1]:.3f}, RMS error in q {errors[-1]:.3f} ({before:.3f} unrefined)"
        )
    theirs = compare_with_shots(published(positions), reached, fired)
    print(f"medians: K/published {np.median(ratios):.3f}, RMS error in q {np.median(errors):.3f}")
    print(
        f"published model: RMS error in q {theirs.rms:.3f}; from the number of shots alone {theirs.noise:.3f}"
    )

    run = runs[0]
    phi, weights = run.values("phi"), run.weights_near_barrier(0.2)
    covariance = np.cov(phi, run.values("theta"), aweights=weights * (np.abs(phi) < 1))
    correlation = covariance[0, 1] / np.sqrt(np.prod(np.diag(covariance)))
    print(
        f"transition state: dθ/dφ {covariance[0, 1] / covariance[0, 0]:.2f}, correlation {correlation:.2f}"
    )
    compare_shares("default bias", outside)
    compare_shares("the paper's bias", with_and_without_v_k(arguments, run))


if __name__ == "__main__":
    main()
