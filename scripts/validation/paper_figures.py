"""Redraw the paper's figures for Müller-Brown, the double path and alanine, from our own runs."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from openmm_committor.analysis import free_energy_surface
from openmm_committor.report.figures import COLOURS, style
from scripts.support.common import exact_solution, finished_run, parser, production
from scripts.validation.alanine import with_and_without_v_k


def panels(rows, columns):
    figure = Figure(figsize=(4 * columns, 3.3 * rows))
    return figure, figure.subplots(rows, columns).ravel()


def isolines(axes, exact):
    x, y = exact.points.transpose(2, 0, 1)
    axes.contour(
        x,
        y,
        exact.potential - exact.potential.min(),
        np.arange(2, 26, 2),
        colors="grey",
        linewidths=0.5,
    )
    axes.set(xlabel="x", ylabel="y")


def on_grid(function, exact):
    return function(np.pad(exact.points.reshape(-1, 1, 2), [(0, 0), (0, 0), (0, 1)])).reshape(
        exact.q.shape
    )


def density(figure, axes, x, y, weights, title):
    counts, x_edges, y_edges = np.histogram2d(x, y, 70, weights=weights)
    top = np.sort(counts, axis=None)[-5]  # one heavy frame must not set the scale
    shown = np.where(counts > 0.005 * top, np.minimum(counts / top, 1), np.nan)
    figure.colorbar(
        axes.pcolormesh(x_edges, y_edges, shown.T, cmap="cividis"),
        ax=axes,
        label="relative density",
    )
    axes.set_title(title)


def compare(sampled, profile, runs, variable, edges, label, unit):
    for name, run in runs.items():
        sampled.hist(
            run.values(variable), edges, density=True, histtype="step", linewidth=1.5, label=name
        )
        (centers,), free_energy, _ = run.free_energy(variable, bins=[edges])
        profile.plot(centers, free_energy, label=name)
    sampled.set(xlabel=label, ylabel="density of frames", title="Sampling")
    profile.set(xlabel=label, ylabel=f"F ({unit})", title="Free energy")
    sampled.legend(fontsize="small")


def muller(arguments):
    run, exact, (figure, axes) = (
        finished_run(arguments, "muller"),
        exact_solution("muller"),
        panels(1, 3),
    )
    alone = production(
        arguments,
        "muller",
        run,
        "_opes",
        ["bias.kolmogorov.strength=0", "bias.opes.further=0", "sampling.time=10000"],
    )
    isolines(axes[0], exact)
    x, y = run.values("x"), run.values("y")
    from_b = np.array([walk.name[0] == "B" for walk in run.ensemble.walks])[run.ensemble.walkers]
    for side, state in enumerate("AB"):
        axes[0].plot(
            x[from_b == side][::40],
            y[from_b == side][::40],
            ".",
            markersize=1.5,
            label=f"from {state}",
        )
    low = exact.potential - exact.potential.min() < 22
    for q, colour, line in (
        (exact.q, "black", "-"),
        (on_grid(run.committor, exact), COLOURS[4], "--"),
    ):
        axes[0].contour(
            *exact.points.transpose(2, 0, 1),
            np.where(low, q, np.nan),
            [0.5],
            colors=colour,
            linestyles=line,
        )
    axes[0].set_title("q = 0.5: exact (solid), learned (dashed)")
    axes[0].legend(markerscale=6, fontsize="small")
    edges = np.linspace(*np.quantile(run.values("z"), [0.001, 0.999]), 50)
    compare(axes[1], axes[2], {"OPES + V_K": run, "OPES alone": alone}, "z", edges, "z", "kT")
    reference = free_energy_surface(
        on_grid(run.z, exact).ravel(), exact.weights.ravel(), 1.0, [edges]
    )
    axes[2].plot(reference.centers[0], reference.free_energy, ":", color="black", label="exact")
    axes[2].legend(fontsize="small")
    return figure


def double_path(arguments):
    run, exact, (figure, axes) = (
        finished_run(arguments, "double_path"),
        exact_solution("double_path"),
        panels(1, 3),
    )
    mesh = axes[0].pcolormesh(
        *exact.points.transpose(2, 0, 1), on_grid(run.committor, exact), cmap="cividis"
    )
    figure.colorbar(mesh, ax=axes[0], label="q")
    density(
        figure,
        axes[1],
        run.values("x"),
        run.values("y"),
        run.kolmogorov_weights,
        "Kolmogorov distribution",
    )
    surface = run.free_energy("x", "y", bins=70)
    mesh = axes[2].pcolormesh(*surface.centers, surface.free_energy.T, cmap="cividis", vmax=22)
    figure.colorbar(mesh, ax=axes[2], label="F (kT)")
    for each in axes:
        isolines(each, exact)
    axes[0].set_title("Learned committor")
    axes[2].set_title("Free energy")
    return figure


def alanine(arguments):
    run, (figure, axes) = finished_run(arguments, "alanine"), panels(2, 2)
    torsions = [
        "bias.kolmogorov.strength=0",
        "bias.opes={variables: [phi, psi], barrier: 45 kJ/mol}",
    ]
    runs = with_and_without_v_k(arguments, run) | {
        "OPES on φ, ψ": production(arguments, "alanine", run, "_torsions", torsions),
    }
    for each, weights, title in zip(
        axes,
        (None, run.kolmogorov_weights),
        ("Sampled frames", "Kolmogorov distribution"),
        strict=False,
    ):
        density(figure, each, run.values("phi"), run.values("theta"), weights, title)
        each.set(xlabel="φ (rad)", ylabel="θ (rad)", ylim=(-1.2, 1.2))
    compare(axes[2], axes[3], runs, "phi", np.linspace(-np.pi, np.pi, 61), "φ (rad)", "kJ/mol")
    return figure


def main():
    options = parser(__doc__)
    options.add_argument("--output", type=Path, default=Path("results"))
    arguments = options.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    with style():
        for draw in (muller, double_path, alanine):
            draw(arguments).savefig(path := arguments.output / f"{draw.__name__}.png", dpi=100)
            print(path)


if __name__ == "__main__":
    main()
