"""Whole runs at a stride and at stride 1: their free energies and temperatures must agree.

Finished runs are kept in the results folder, and an interrupted one goes on. Ethane in its host has
steps of 4 fs, where the default is 1, so it is compared at stride 2.
"""

import numpy as np

from openmm_committor.settings.units import GAS_CONSTANT
from openmm_committor.simulation.walker import Parcel, Task, advance
from openmm_committor.storage.checkpoint import Checkpoint
from scripts.benchmarks.step import bias_of
from scripts.support.common import parser, sampled_run
from scripts.validation.binding import COMPLEXES, input_of

# The seeds, the entry of an iteration, and the two strides, of which None is the default.
SYSTEMS = {
    "alanine": (6, "delta_f", (None, 1)),
    "proline": (6, "delta_f", (None, 1)),
    "ethane": (3, "binding_free_energy", (2, None)),
}
LOOKS = 4000  # for 22 atoms. More atoms need fewer for the same error
STEPS_BETWEEN = 101  # so that every step between two impulses has its turn


def temperature(run):
    """Of a walker that goes on under the run's last bias, since frames hold no velocities."""
    problem, job, _ = bias_of(run.path)
    parcel, heats = Parcel.of(job), []
    state = Checkpoint.load(run.last_stage.checkpoint).walkers["A0"]
    for _ in range(LOOKS * 22 // len(problem.masses)):
        state = advance(Task(parcel, state, state.step + STEPS_BETWEEN, np.inf))[0]
        heats.append((problem.masses @ state.velocities**2).sum())
    freedoms = 3 * np.count_nonzero(problem.masses) - parcel.engine().system.getNumConstraints()
    return np.mean(heats) / (freedoms * GAS_CONSTANT)


def arm(arguments, name, stride):
    """The stride that was used, and for each seed the free energy, its error and the temperature."""
    seeds, entry, _ = SYSTEMS[name]
    system = input_of(arguments, name) if name in COMPLEXES else None
    overrides, tag = ([f"bias.stride={stride}"], f"_stride{stride}") if stride else ([], "")
    rows = []
    for seed in arguments.seeds or range(1, seeds + 1):
        run = sampled_run(arguments, name, seed, [*overrides, *arguments.set], tag, system)
        found, used = run.summary["iterations"][-1][entry], run.problem.settings.bias.stride
        rows.append(np.array([found["value"], found["error"], temperature(run)], float))
        print(f"  {name} {seed}, stride {used}: {rows[-1].round(2).tolist()}", flush=True)
    return used, np.array(rows)


def summarize(rows):
    """Means, with errors: from the scatter, or for the free energy from the runs' own if larger."""
    values, errors, temperatures = rows.T
    scatter = rows.std(axis=0, ddof=1) if len(rows) > 1 else np.full(3, np.nan)
    spreads = np.fmax(scatter[0], np.sqrt(np.mean(errors**2))), scatter[2]
    return np.array([values.mean(), temperatures.mean()]), np.array(spreads) / len(rows) ** 0.5


def main():
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=list(SYSTEMS))
    options.add_argument("--seeds", type=int, nargs="+", help="default: 1 to 6, or to 3 for ethane")
    options.add_argument("--stride", type=int, help="to compare with 1, in place of the default")
    options.add_argument("--set", action="append", default=[], help="as for `run`")
    arguments, lines = options.parse_args(), []
    for name in arguments.names:
        longer, single = SYSTEMS[name][2]
        stride, rows = arm(arguments, name, arguments.stride or longer)
        (ours, error), (plain, other) = summarize(rows), summarize(arm(arguments, name, single)[1])
        apart = (ours - plain) / np.hypot(error, other)
        cells = (
            f"{ours[k]:.2f} ± {error[k]:.2f} | {plain[k]:.2f} ± {other[k]:.2f} | {apart[k]:+.1f}"
            for k in range(2)
        )
        lines.append(f"| {name} | {stride} | {' | '.join(cells)} |")
    print(
        "| system | stride | free energy | at stride 1 | errors apart | T | at 1 | errors apart |"
    )
    print("|---" * 8 + "|", *lines, sep="\n")


if __name__ == "__main__":
    main()
