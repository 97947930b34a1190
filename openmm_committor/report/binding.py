"""What a run in a funnel says of binding: its entries in the summary, and its section of the page."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..analysis.free_energy import Estimate
from ..display import percent
from ..errors import CommittorError
from ..kinetics.rates import as_entry
from ..results.mechanism import Mechanism
from ..results.poses import find_poses, share_of
from ..results.reader import Run
from ..results.site import Site, water_counts
from . import figures
from .page import Panel, Section
from .units import Units

_BIN = 0.05  # nm
_MOST_RESIDUES = 6


def binding_entries(run: Run) -> dict[str, Any]:
    """`hard_wall_value` takes πR² as the cylinder's area."""
    binding, kt = run.binding, run.problem.kt
    found, hard, constant = binding.free_energy, None, None
    if found:
        hard = float(found.value + kt * np.log(binding.area / (np.pi * binding.funnel.radius**2)))
        constant = Estimate(molar := np.exp(found.value / kt), molar * found.error / kt)
    more = {"hard_wall_value": hard, "warnings": binding.warnings()}
    return {
        "binding_free_energy": as_entry(found, run.problem.energy_unit) | more,
        "dissociation_constant": as_entry(constant, "M"),
    }


def add_profile(section: Section, run: Run, units: Units) -> None:
    binding, funnel = run.binding, run.binding.funnel
    if not binding.free_energy:
        raise CommittorError("the frames do not join the bound ligand to the unbound")
    heights = binding.heights
    lowest = max(heights.min(), funnel.outline[0][0])
    edges = np.linspace(lowest, funnel.top, round((funnel.top - lowest) / _BIN) + 1)
    (h,), energy, error = run.ensemble.free_energy(heights[:, None], [edges])
    free = (np.abs(h) > funnel.unbound[0]) & (np.abs(h) < funnel.unbound[1]) & np.isfinite(energy)
    energy = energy - (energy[free].mean() if free.any() else 0)
    label = "|h| (nm)" if funnel.symmetric else "h (nm)"
    line = {"": (h, units.scale * energy, units.scale * error)}
    figure = figures.curves(line, label, f"F ({units.energy})")
    spans = [("bound", np.array(funnel.bound), 0)]
    spans += [("unbound", np.multiply(side, funnel.unbound), 2) for side in funnel.sides]
    figures.shade(figure, [(name, np.clip(ends, lowest, None), n) for name, ends, n in spans])
    caption = "The potential of mean force along the funnel. It should be flat where it is unbound."
    numbers = [label, f"F ({run.problem.energy_unit})", "error"], zip(h, energy, error, strict=True)
    section.panels.append(Panel("binding_profile", caption, numbers, figure))


def _whereabouts(run: Run, frames: list[int]) -> list[list[str]]:
    """For each frame, the ligand's atom that points out, and the residues that it touches."""
    site, binding = Site(run.problem, run.ensemble.frames(np.array(frames))), run.binding
    sides = np.where(binding.h[frames] < 0, -1 if binding.funnel.symmetric else 1, 1)
    return [
        [site.outermost(n, side), " ".join(site.contacts(n)[:_MOST_RESIDUES])]
        for n, side in enumerate(sides)
    ]


def _table_of_places(
    run: Run,
    name: str,
    caption: str,
    header: list[str],
    places: Sequence[tuple[Estimate, float, int]],
) -> Panel:
    """Each place is a share, a height and a frame. `header` names its number and its share."""
    where, rows, shown = _whereabouts(run, [frame for *_, frame in places]), [], []
    for n, ((share, h, _), own) in enumerate(zip(places, where, strict=True), 1):
        rows.append((n, *share, h, *own))
        shown.append((n, percent(as_entry(share, "")), f"{h:.2f}", *own))
    rest = ["h (nm)", "highest atom", "touches"]
    return Panel(name, caption, ([*header, "error", *rest], rows), shown=([*header, *rest], shown))


def add_poses(section: Section, run: Run, mechanism: Mechanism) -> None:
    poses = find_poses(run.binding)
    caption = "The poses, with their shares of the bound state. ΔG° counts them all."
    section.panels.append(_table_of_places(run, "poses", caption, ["pose", "share"], poses))
    mechanism.save(np.array([pose.frame for pose in poses]), run.path / "report" / "poses.pdb")
    section.files.append("poses.pdb")


def add_exits(section: Section, run: Run, mechanism: Mechanism) -> None:
    binding, channels = run.binding, mechanism.channels
    if binding.funnel.mouths == 2 and not binding.funnel.symmetric:
        share = percent(as_entry(share_of(binding, binding.h > 0, run.terms_of_k()), ""))
        section.notes.append(f"The mouth at positive h carries {share} of the reactive flux.")
    routes = [(c.share, binding.h[c.medoid], c.medoid) for c in channels]
    caption = "The routes out within the funnel, each at its transition state."
    section.panels.append(_table_of_places(run, "exits", caption, ["channel", "flux"], routes))


def add_water(section: Section, run: Run, mechanism: Mechanism) -> None:
    if not (columns := list(water_counts(run.problem))):
        return
    binding, ensemble, shares = run.binding, run.ensemble, mechanism.sensitivity[columns]
    stages = [ensemble.weights * binding.bound, run.weights_near_barrier()]
    stages.append(ensemble.weights * binding.density)
    values = ensemble.values(run.problem.descriptors)[:, columns]
    means = np.array([np.average(values, axis=0, weights=weights) for weights in stages]).T
    rows = [(mechanism.names[columns[n]], *means[n], shares[n]) for n in np.argsort(-shares)]
    name, bound, passing, free, _ = rows[0]
    section.notes.append(
        f"At the transition state, counts of water carry {shares.sum():.0%} of the sensitivity of z. "
        f"The leading one is {name}: {passing:.1f} there, {bound:.1f} when the ligand is bound and "
        f"{free:.1f} when it is unbound."
    )
    header = ["count of water", "bound", "transition state", "unbound", "sensitivity"]
    shown = [(name, *(f"{x:.2f}" for x in own), f"{share:.1%}") for name, *own, share in rows]
    caption = "The mean of each smooth count of water, on the way out."
    section.panels.append(Panel("water", caption, (header, rows), shown=(header, shown), wide=True))
