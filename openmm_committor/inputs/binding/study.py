"""A study of binding: the settings that `ligand` and `B: unbound` stand for, and their checks."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...descriptors import Center, Frame, FramePoint
from ...descriptors.points import atoms_of, locate
from ...errors import SettingError
from ...settings.atoms import WallSpec
from ...settings.ends import Interval
from ...settings.funnel import Funnel, FunnelSpec
from ...settings.root import Settings, parse_section
from ..readers.naming import some
from ..variables.selection import Selector
from .describing import axis_points, binding_descriptors
from .exits import find_exit, is_enclosed, site_frame
from .funnels import Axis, check_fit, measures
from .partners import CONTACT, Complex, find_complex, nearest_images
from .slips import check_pose, check_unbound
from .unbound import moved_to

log = logging.getLogger(__name__)

_CENTRE, _ORIGIN, _EXIT = "ligand_center", "site_origin", "site_exit"
_BEHIND = 0.2  # nm, from the start of `bound` to a floor that was left out
_CORE = (0.05, 0.2)  # nm. State A reaches so far beyond the ligand's own size, and at most so far.
_SHORTEST_AXIS = 0.02  # nm
_STRAYED = 0.3  # nm, outside the wall


@dataclass(frozen=True)
class Study:
    """`side` is the number of the bound state, and `points` the heights of those on the axis."""

    funnel: Funnel
    axis: Axis
    side: int
    points: dict[str, float]

    @property
    def has_receptor(self) -> bool:
        return bool(len(self.axis.bound.receptor))

    def descriptors(self, box_width: float) -> list[dict[str, Any]]:
        return binding_descriptors(self.funnel, self.axis, self.points, box_width)


def plan_study(
    settings: Settings, selector: Selector, positions: Array, boxes: Array | None
) -> Study:
    """It also gives `selector` the points that the funnel and the default descriptors name."""
    spec = settings.funnel or FunnelSpec()
    ligand = _ligand(settings, selector) if settings.ligand else None
    named = ligand or atoms_of(selector.point(str(spec.ligand), "funnel.ligand"))
    side = _bound_side(settings, spec, selector, positions, boxes)
    box = None if boxes is None else boxes[side]
    parts = selector.topology, selector.masses, selector.bonds, positions[side], box
    bound, frame = find_complex(*parts, np.array(named)), None
    if ligand:
        _check_ligand(bound, ligand, selector)
        selector.points.setdefault(_CENTRE, Center(tuple(bound.ligand.tolist()), None, _CENTRE))
        if not spec.origin or {spec.origin, spec.toward} & {_ORIGIN, _EXIT}:
            spec, frame = _with_exit(spec, bound, selector)
        spec = spec.model_copy(update={"ligand": spec.ligand or _CENTRE})
    axis = _axis(spec, bound, selector, box)
    if not spec.whole:
        spec = spec.model_copy(update=measures(spec, axis, box, settings.system.kt))
    funnel = Funnel.of(_with_floor(spec, settings))
    parse_section(FunnelSpec, funnel.model_dump(exclude_none=True), settings.scales, "funnel")
    frame = frame or _frame_if_any(bound)
    points = axis_points(funnel, axis) if frame else {}
    for name, h in points.items():
        assert frame is not None
        selector.points.setdefault(name, FramePoint(frame, axis.at(h).tolist(), name))
    return Study(funnel, axis, side, points)


def _ligand(settings: Settings, selector: Selector) -> tuple[int, ...]:
    return selector.atoms(settings.ligand or (), "ligand")


def _bound_side(
    settings: Settings, spec: FunnelSpec, selector: Selector, positions: Array, boxes: Array | None
) -> int:
    """A, unless a funnel that was written out has B lower in it."""
    if settings.ligand:
        return 0
    funnel = Funnel.of(spec)
    return int(selector.funnel_variables(funnel)[funnel.outward](positions, boxes).argmin())


def _check_ligand(bound: Complex, named: tuple[int, ...], selector: Selector) -> None:
    firsts = np.unique(bound.molecules[list(named)], return_index=True)[1]
    if len(firsts) > 1:
        listed = some([selector.names[named[first]] for first in firsts])
        raise SettingError("ligand", f"this must be one molecule, but has {len(firsts)}: {listed}")
    if len(rest := np.setdiff1d(bound.ligand, named)):
        listed = some([selector.names[atom] for atom in rest])
        raise SettingError("ligand", f"this must be a whole molecule, but is bonded to {listed}")


def _with_exit(spec: FunnelSpec, bound: Complex, selector: Selector) -> tuple[FunnelSpec, Frame]:
    _require_receptor(bound)
    try:
        way = find_exit(bound)
    except ValueError:
        raise SettingError(
            "ligand",
            "the receptor's atoms lie on one line, so give funnel.origin and funnel.toward",
        ) from None
    for name, at in ((_ORIGIN, way.origin), (_EXIT, way.origin + way.direction)):
        selector.points.setdefault(name, FramePoint(way.frame, at.tolist(), name))
    found: dict[str, Any] = {"origin": spec.origin or _ORIGIN, "toward": spec.toward or _EXIT}
    if not spec.toward and spec.floor is None and way.mouths == 2 and spec.mouths != 1:
        symmetric = way.symmetric if spec.symmetric is None else spec.symmetric
        found |= {"mouths": 2, "symmetric": symmetric}
    return spec.model_copy(update=found), way.frame


def _require_receptor(bound: Complex) -> None:
    if not len(bound.receptor):
        raise SettingError(
            "ligand",
            f"in structure A, this lies within {CONTACT} nm of no molecule that could be its "
            "receptor. A must be the bound state, and a single atom has no way out to find",
        )


def _frame_if_any(bound: Complex) -> Frame | None:
    try:
        return site_frame(bound) if len(bound.receptor) else None
    except ValueError:
        return None


def _axis(spec: FunnelSpec, bound: Complex, selector: Selector, box: Array | None) -> Axis:
    if not spec.whole:
        _require_receptor(bound)
    ends = []
    for key in ("origin", "toward"):
        point = selector.point(getattr(spec, key), f"funnel.{key}")
        if np.isin(atoms_of(point), bound.ligand).any() and len(bound.receptor):
            raise SettingError(
                f"funnel.{key}", "this moves with the ligand: take the receptor's atoms"
            )
        ends.append(locate(point, selector.joined(point, bound.positions, box)))
    along, pose = nearest_images(np.array([ends[1], bound.centre]) - ends[0], box)
    if (length := np.linalg.norm(along)) < _SHORTEST_AXIS:
        raise SettingError("funnel.toward", "this lies on `origin`, so the axis has no direction")
    return Axis(bound, bound.centre - pose, along / length)


def _with_floor(spec: FunnelSpec, settings: Settings) -> FunnelSpec:
    """Below the site the cone widens without end, and would let the ligand round the back."""
    walled = any(wall.variable == "funnel_h" and wall.below for wall in settings.walls)
    if spec.floor is not None or spec.mouths == 2 or walled or not spec.bound:
        return spec
    return spec.model_copy(update={"floor": round(spec.bound[0] - _BEHIND, 6)})


def check_study(
    study: Study, selector: Selector, positions: Array, boxes: Array | None, kt: float
) -> None:
    variables = selector.funnel_variables(study.funnel)
    h, x = (variables[name](positions, boxes)[study.side, 0] for name in ("funnel_h", "funnel_x"))
    check_fit(study.funnel, study.axis, None if boxes is None else boxes[study.side], kt)
    check_pose(study.funnel, h, x)
    check_unbound(study.funnel, study.axis)


def unbound_structures(study: Study, positions: Array, boxes: Array | None) -> list[Array]:
    """Made from A, with the ligand beyond each mouth that is unlike the others."""
    funnel, box = study.funnel, None if boxes is None else boxes[0]
    sides = funnel.sides[:1] if funnel.symmetric else funnel.sides
    places = (study.axis.at(side * float(np.mean(funnel.unbound))) for side in sides)
    return [moved_to(study.axis.bound, place, positions[0], box) for place in places]


def with_study(
    settings: Settings, study: Study, selector: Selector, positions: Array, boxes: Array | None
) -> Settings:
    """With the whole funnel and, for a `ligand`, the regions and restraints that were left out."""
    funnel, given = study.funnel, settings.funnel
    settings = settings.model_copy(update={"funnel": FunnelSpec.model_construct(**dict(funnel))})
    if not settings.ligand:
        return settings
    variables = selector.funnel_variables(funnel)
    h, r, x = (variables[f"funnel_{n}"](positions, boxes)[:, 0] for n in "hrx")
    outward = abs(h[1]) if funnel.mouths == 2 else h[1]
    if not (given and given.whole):
        _log(study)
        if max(x[1] - funnel.radius, outward - funnel.top) > _STRAYED:
            raise SettingError(
                "states.B.structure",
                "its ligand lies outside the funnel. Write `B: unbound` to have that state made",
            )
    if outward < funnel.neck:  # B is another pose
        return settings
    bound = study.axis.bound
    reach = min(bound.size + _CORE[0], _CORE[1])
    core = {"funnel_h": _interval(h[0] - reach, h[0] + reach)}
    if funnel.symmetric:
        core = {"funnel_d": _interval(abs(h[0]) - reach, abs(h[0]) + reach, least=0)}
    if not is_enclosed(bound.positions[bound.receptor] - bound.centre, study.axis.direction):
        core["funnel_r"] = _interval(0, r[0] + 2 * reach, least=0)
    start, a, b = f"{funnel.unbound[0]:g} nm", settings.states.A, settings.states.B
    hold = WallSpec(
        variable=funnel.outward, below=start, stiffness=f"{funnel.stiffness} kJ/mol/nm^2"
    )
    free = {"region": b.region or {funnel.outward: Interval(min=start)}}
    states = {
        "A": a.model_copy(update={"region": a.region or core}),
        "B": b.model_copy(update=free | {"restraints": b.restraints or (hold,)}),
    }
    return settings.model_copy(update={"states": settings.states.model_copy(update=states)})


def _interval(low: float, high: float, least: float = -np.inf) -> Interval:
    return Interval(min=f"{low:.2f} nm" if low > least else None, max=f"{high:.2f} nm")


def _log(study: Study) -> None:
    funnel, bound = study.funnel, study.axis.bound
    way = study.axis.at(np.linspace(study.axis.pose[0], funnel.neck, 30))
    away = np.linalg.norm(bound.positions[bound.receptor, None] - way[len(way) // 3 :], axis=2)
    nearest = bound.receptor[np.argsort(away.min(axis=1), kind="stable")].tolist()
    residues = list(dict.fromkeys(str(bound.topology.atom(atom).residue) for atom in nearest))
    mouths = "two mouths" + ", which are alike" * bool(funnel.symmetric)
    log.info(
        "Made a funnel with %s. The way out passes %s. The ligand counts as bound up to h = %g nm, "
        "and as unbound from %g to %g nm",
        mouths if funnel.mouths == 2 else "one mouth",
        ", ".join(residues[:6]),
        funnel.bound[1],
        *funnel.unbound,
    )
