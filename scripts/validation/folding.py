"""Chignolin in implicit water, on default settings, against parallel tempering and published rates.

`reference` runs the parallel tempering, and `unfolded` and `regions` run the package. Each goes on
from where it was stopped. `compare` only reads what they have so far. Without a parallel tempering
of your own, it takes the histograms that an earlier one left in `scripts/references`.
"""

import json
import subprocess
import sys
from pathlib import Path

import mdtraj
import numpy as np
import yaml
from matplotlib.figure import Figure

import openmm_committor
from openmm_committor.display import plus_minus
from scripts.references import parallel_tempering
from scripts.support.common import finished_run, parser, reference_data, rms_after_shift

TEMPERATURES = (275, 307, 343, 383)
KT = parallel_tempering.BOLTZMANN * TEMPERATURES[0]
EDGES = np.arange(0.04, 0.81, 0.04)  # of the Cα RMSD, in nm
FOLDED, HIGHEST = 0.2, 12.0  # nm, and the kJ/mol up to which profiles are compared
PARTS = 11  # of the parallel tempering, of which the first is left out
# Per ps, from 4 µs of brute force in the WESTPA tutorials (Bogetti and others, LiveCoMS 2019).
PUBLISHED = {"a_to_b": 1.3e-5, "b_to_a": 0.71e-5}
BUILDER = """from openmm import app, unit


def build(topology):
    return app.AmberPrmtopFile({prmtop!r}).createSystem(
        implicitSolvent=app.HCT, sasaMethod=None, constraints=app.HBonds, hydrogenMass=3 * unit.amu
    )
"""


def data(name):
    return str((reference_data("trials") / "chignolin" / name).resolve())


def builder(arguments):
    """The System from OpenMM's own forces, which the vectorised kernels serve."""
    arguments.results.mkdir(parents=True, exist_ok=True)
    path = (arguments.results / "chignolin.py").resolve()
    path.write_text(BUILDER.format(prmtop=data("m.prmtop")), "utf-8")
    return str(path)


def input_of(arguments, name):
    given = {
        "title": "Chignolin in implicit water",
        "system": {"python": builder(arguments), "temperature": "275 K", "timestep": "4 fs"},
        "variables": {"rmsd": {"type": "rmsd", "atoms": "name CA", "structure": data("a.pdb")}},
        "states": {"A": {"structure": data("a.pdb")}, "B": "unfolded"},
        "platform": {"name": "Reference"},
    }
    if name == "regions":
        given["states"]["A"]["region"] = {"rmsd": {"max": "0.05 nm"}}
        given["states"]["B"] = {"structure": data("b.pdb"), "region": {"rmsd": {"min": "0.4 nm"}}}
    (path := arguments.results / f"chignolin_{name}.yaml").write_text(
        yaml.safe_dump(given), "utf-8"
    )
    return path


def run_reference(arguments):
    command = [parallel_tempering.__file__, builder(arguments), data("a.pdb"), data("b.pdb")]
    command += ["--output", arguments.results / "chignolin_tempering", "--steps", arguments.steps]
    command += ["--temperatures", *TEMPERATURES]
    subprocess.run([sys.executable, *map(str, command)], check=True)


def reference_histograms(folder, axes):
    """The steps, and the weight along the RMSD in each part. Draws the coldest replica."""
    if not folder.exists():
        stored = Path(parallel_tempering.__file__).with_name(f"{folder.name}.json")
        stored = json.loads(stored.read_text("utf-8"))
        return stored["steps"], np.array(stored["weights"])
    temperatures, atoms, energies, frames = parallel_tempering.read_blocks(folder)
    native = mdtraj.load(data("a.pdb")).atom_slice(atoms)
    every = mdtraj.Trajectory(frames.reshape(-1, len(atoms), 3), native.topology)
    rmsd = mdtraj.rmsd(every, native, atom_indices=native.topology.select("name CA"))
    rmsd, steps = rmsd.reshape(energies.shape), energies.size * parallel_tempering.EXCHANGE_EVERY
    weights = parallel_tempering.coldest_weights(temperatures, energies)
    parts = np.array_split(np.arange(len(rmsd)), PARTS)[1:]
    sums = np.array([np.histogram(rmsd[p], EDGES, weights=weights[p])[0] for p in parts])
    rounded = [[float(f"{x:.3g}") for x in row] for row in sums / sums.sum()]
    stored = {"format": 1, "steps": steps, "edges": EDGES.round(2).tolist(), "weights": rounded}
    folder.with_suffix(".json").write_text(json.dumps(stored) + "\n", "utf-8")
    axes.plot(rmsd[:, 0], ",")
    return steps, sums


def reference_profile(arguments, axes):
    """Errors are by the jackknife over parts. Draws the profile."""
    steps, sums = reference_histograms(arguments.results / "chignolin_tempering", axes[1])
    sums = np.vstack([sums.sum(axis=0), sums.sum(axis=0) - sums]) + 1e-300
    folded = sums[:, EDGES[1:] < FOLDED + 1e-9].sum(axis=1)
    found = -KT * np.log(np.column_stack([sums, sums.sum(axis=1) - folded]))
    found += KT * np.log(np.column_stack([*[sums.sum(axis=1)] * sums.shape[1], folded]))
    values, errors = found[0], found[1:].std(axis=0) * np.sqrt(len(found) - 2)
    print(
        f"parallel tempering: {steps / 1e6:.0f}M steps, ΔF across {FOLDED} nm {values[-1]:.2f} ± "
        f"{errors[-1]:.2f}; an error of 0.3 kT takes {steps * (errors[-1] / 0.3 / KT) ** 2 / 1e6:.0f}M"
    )
    profile = values[:-1] - values[:-1].min()
    axes[0].errorbar(EDGES[1:] - 0.02, profile, errors[:-1], label="parallel tempering")
    return profile


def compare(arguments):
    folders = sorted(p for p in arguments.results.glob("chignolin_*_*") if p.is_dir())
    figure = Figure(figsize=(14, 6 + 2 * len(folders)), layout="tight")
    axes = figure.subplots(2 + len(folders), height_ratios=[2] + [1] * (1 + len(folders)))
    reference = reference_profile(arguments, axes)
    for folder, row in zip(folders, axes[2:], strict=True):
        run = openmm_committor.load(folder)
        rmsd, summary = run.values("rmsd"), run.summary
        surface, low = run.free_energy("rmsd", bins=[EDGES]), reference < HIGHEST
        value, error = run.ensemble.log_ratio(1.0 * (rmsd < FOLDED), 1.0 * (rmsd >= FOLDED))
        records = summary["iterations"]
        print(
            f"{folder.name}: converged {summary['converged']}, "
            f"{sum(r['steps'] for r in records) / 1e6:.1f}M steps, "
            f"{sum(r['transitions'] for r in records)} transitions, "
            f"its own ΔF {plus_minus(summary['delta_f'])}, "
            f"across {FOLDED} nm {KT * value:.2f} ± {KT * error:.2f}, "
            f"profile {rms_after_shift(surface.free_energy[low], reference[low]):.2f} RMS off"
        )
        for key, theirs in PUBLISHED.items():
            if (ours := summary.get("rates", {}).get(key, {})).get("value"):
                print(f"  {key} {plus_minus(ours)}: {ours['value'] / theirs:.2g} of the published")
        axes[0].errorbar(EDGES[1:] - 0.02, surface.free_energy, surface.error, label=folder.name)
        row.plot(rmsd[np.argsort(run.ensemble.lineages[run.ensemble.walkers], kind="stable")], ",")
    axes[0].set(xlabel="Cα RMSD (nm)", ylabel="F (kJ/mol)", ylim=(-2, 25))
    axes[0].legend()
    figure.savefig(arguments.results / "chignolin.png")


def main():
    options = parser(__doc__)
    options.add_argument("task", choices=["reference", "unfolded", "regions", "compare"])
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    options.add_argument("--steps", type=float, default=2e8, help="of the parallel tempering")
    options.add_argument("--set", action="append", default=[], help="as for `run`")
    arguments = options.parse_args()
    if arguments.task in ("reference", "compare"):
        (run_reference if arguments.task == "reference" else compare)(arguments)
        return
    for seed in arguments.seeds:
        system = input_of(arguments, arguments.task)
        finished_run(arguments, f"chignolin_{arguments.task}", seed, arguments.set, system=system)


if __name__ == "__main__":
    main()
