"""Binding from the bound structure alone, on default settings, against independent values."""

from dataclasses import replace
from itertools import islice

import numpy as np
import openmm
import yaml

from openmm_committor import rates
from openmm_committor.analysis.binding import STANDARD_VOLUME
from openmm_committor.display import plus_minus
from openmm_committor.inputs.prepare import prepare
from openmm_committor.settings.root import load_source
from openmm_committor.simulation.engine import Engine
from openmm_committor.simulation.platforms import Hardware
from scripts.references import decoupling
from scripts.references.exits import times_to_leave
from scripts.support.common import minutes, parser, reference_data, sampled_run

# The folder of reference data, the ligand, and the answer with its error in kJ/mol.
COMPLEXES = {
    "ethane": ("cb7_ethane", "resname GST", (-24.77, 0.04)),
    "hot_ethane": ("cb7_ethane", "resname GST", (np.nan, np.nan)),
    "cyclobutanol": ("bcd_cyclobutanol", "resname CBU", (-11.6, 0.7)),
    "host_guest": (None, None, (np.nan, np.nan)),
}
HOT = "700 K"  # where the ligand leaves by itself
PAIRS = 600  # of shots
_PLATFORM = {"name": "Reference"}  # which the vectorised kernels serve


def input_of(arguments, name):
    """Of the input that has a funnel by hand, only the System is kept."""
    data, ligand, _ = COMPLEXES[name]
    if not data:
        return f"{name}.yaml"
    folder = (reference_data("trials") / data).resolve()
    by_hand = yaml.safe_load((folder / "by_hand.yaml").read_text("utf-8"))
    system = by_hand["system"]
    if system.pop("python", None):  # the same forces, but OpenMM's own
        system |= {"amber": "m.prmtop", "nonbonded": "reaction_field", "cutoff": "0.9 nm"}
    system["amber"] = str(folder / system["amber"])
    system |= {"temperature": HOT} if name == "hot_ethane" else {}
    states = {"A": {"structure": str(folder / "a.pdb")}, "B": "unbound"}
    given = {"system": system, "ligand": ligand, "states": states, "platform": _PLATFORM}
    arguments.results.mkdir(parents=True, exist_ok=True)
    (path := arguments.results / f"{name}.yaml").write_text(yaml.safe_dump(given), "utf-8")
    return path


def orientations(run):
    """ΔG° of an alcohol whose oxygen points toward each mouth."""
    binding, funnel = run.binding, run.problem.funnel
    [oxygen] = run.problem.topology.select(f"{COMPLEXES['cyclobutanol'][1]} and element O")
    line = f"origin: {funnel.origin}, toward: {funnel.toward}"
    up = run.values(f"{{type: axis, point: {oxygen}, {line}}}") > binding.h
    for name, side in (("positive", up), ("negative", ~up)):
        bound = 1.0 * (binding.bound & side)
        value, error = binding.ensemble.log_ratio(binding.density * STANDARD_VOLUME, bound)
        print(
            f"  oxygen toward {name} h: {run.problem.kt * value:.2f} ± {run.problem.kt * error:.2f}"
        )


def by_decoupling(arguments):
    """Of cyclobutanol, on the same box. The middle of the site is that of its glycosidic oxygens."""
    problem = prepare(load_source(input_of(arguments, "cyclobutanol")))
    job, select = problem.plain_job(Hardware("Reference", "compiled")), problem.topology.select
    system, ligand = Engine(replace(job, walls=())).system, COMPLEXES["cyclobutanol"][1]
    integrator = openmm.LangevinMiddleIntegrator(job.temperature, job.friction, job.timestep)
    ends = select(f"{ligand} and not element H"), select("resname MGO and name O1")
    start, legs = (problem.positions[0], np.diag(problem.boxes[0]).copy()), []
    for name, steps in (("site", arguments.decoupling), ("solvent", arguments.decoupling // 4)):
        how = select(ligand), ends, name == "site", problem.kt, steps
        path = arguments.results / f"decoupling_{name}.npz"
        legs.append(decoupling.leg(system, integrator, *start, *how, path))
    value, error = decoupling.binding_free_energy(*legs, problem.kt)
    print(f"cyclobutanol by double decoupling: ΔG° {value:.2f} ± {error:.2f}", flush=True)


def against_brute_force(run, exits):
    ours = rates(run, PAIRS)["k_off"]
    for walls in (True, False):
        theirs = 1e12 / np.mean(list(islice(times_to_leave(run.problem, walls), exits)))
        print(
            f"  k_off {plus_minus(ours)}; {exits} exits {'with' if walls else 'without'} the walls "
            f"give {theirs:.3g} ± {exits**-0.5:.0%}: {ours['value'] / theirs - 1:+.0%}",
            flush=True,
        )


def main():
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=["ethane", "host_guest"])
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options.add_argument("--exits", type=int, default=150, help="of brute force, for hot_ethane")
    options.add_argument("--set", action="append", default=[], help="as for `run`")
    options.add_argument("--workers", type=int, default=1)
    options.add_argument("--decoupling", type=int, help="steps in the site, for cyclobutanol alone")
    arguments = options.parse_args()
    if arguments.decoupling:
        by_decoupling(arguments)
        return
    for name in arguments.names:
        answer, unknown = COMPLEXES[name][2]
        for seed in arguments.seeds:
            how = {"system": input_of(arguments, name), "workers": arguments.workers}
            run = sampled_run(arguments, name, seed, arguments.set, **how)
            summary = run.summary
            found = summary["iterations"][-1]["binding_free_energy"]
            value, error = np.array([found["value"], found["error"]], float)
            print(
                f"{name} {seed}: converged {summary['converged']}, "
                f"{sum(r['steps'] for r in summary['iterations']) / 1e6:.1f}M steps, "
                f"{minutes(run):.1f} min, ΔG° {value:.2f} ± {error:.2f} "
                f"({(value - answer) / np.hypot(error, unknown):+.1f} error bars)",
                flush=True,
            )
            if name == "cyclobutanol":
                orientations(run)
            if name == "hot_ethane":
                against_brute_force(run, arguments.exits)


if __name__ == "__main__":
    main()
