"""Binding from the bound structure alone, on default settings, against independent values."""

import numpy as np
import yaml

from scripts.support.common import finished_run, minutes, parser, reference_data

# The folder of reference data, the ligand, and the answer with its error in kJ/mol.
COMPLEXES = {
    "ethane": ("cb7_ethane", "resname GST", (-24.77, 0.04)),
    "cyclobutanol": ("bcd_cyclobutanol", "resname CBU", (-11.6, 0.7)),
    "host_guest": (None, None, (np.nan, np.nan)),
}


def input_of(arguments, name):
    """Of the input that has a funnel by hand, only the System and the platform are kept."""
    data, ligand, _ = COMPLEXES[name]
    if not data:
        return f"{name}.yaml"
    folder = (reference_data("trials") / data).resolve()
    by_hand = yaml.safe_load((folder / "by_hand.yaml").read_text("utf-8"))
    system = by_hand["system"]
    system |= {key: str(folder / system[key]) for key in system.keys() & {"amber", "python"}}
    states = {"A": {"structure": str(folder / "a.pdb")}, "B": "unbound"}
    given = {"system": system, "ligand": ligand, "states": states, "platform": by_hand["platform"]}
    arguments.results.mkdir(parents=True, exist_ok=True)
    (path := arguments.results / f"{name}.yaml").write_text(yaml.safe_dump(given), "utf-8")
    return path


def main():
    options = parser(__doc__)
    options.add_argument("names", nargs="*", default=["ethane", "host_guest"])
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = options.parse_args()
    for name in arguments.names:
        answer, unknown = COMPLEXES[name][2]
        for seed in arguments.seeds:
            run = finished_run(arguments, name, seed, system=input_of(arguments, name), trust=True)
            summary = run.summary
            found, k_off = summary["binding_free_energy"], summary["rates"]["k_off"]
            value, error = np.array([found["value"], found["error"]], float)
            print(
                f"{name} {seed}: converged {summary['converged']}, "
                f"{sum(r['steps'] for r in summary['iterations']) / 1e6:.1f}M steps, "
                f"{minutes(run):.1f} min, ΔG° {value:.2f} ± {error:.2f} "
                f"({(value - answer) / np.hypot(error, unknown):+.1f} error bars), "
                f"k_off {k_off['value']} ± {k_off['error']} /s",
                flush=True,
            )


if __name__ == "__main__":
    main()
