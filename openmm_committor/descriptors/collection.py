"""An ordered set of descriptors, with its torch form, its compiled form and its definition."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from pydantic import Field, TypeAdapter
from torch import Tensor

from ..arrays import Array
from ..errors import CommittorError
from .angles import Angles
from .axis import AxisOffset
from .base import Index, Kind, Workspace
from .cartesian import Coordinates
from .combination import Combination
from .compiled import Layout, compile_kinds, evaluate_frames
from .contacts import Contacts
from .coordination import Coordination
from .custom import TorchDescriptor
from .distances import Distances
from .gyration import Gyration
from .images import Molecules
from .moments import Moments
from .points import GroupSites, Point
from .rmsd import Rmsd
from .sorting import Sorted
from .steinhardt import Steinhardt
from .torsions import Torsions

_BUILT_IN: TypeAdapter[Any] = TypeAdapter(
    Annotated[
        Distances
        | Angles
        | Torsions
        | Coordinates
        | Coordination
        | AxisOffset
        | Contacts
        | Rmsd
        | Gyration
        | Steinhardt
        | Sorted
        | Moments
        | Combination,
        Field(discriminator="type"),
    ]
)
_POINTS_AT_ONCE = 200_000


class Derivatives(NamedTuple):
    """Values, with the derivative entries of frame f in rows `starts[f]` to `starts[f + 1]`."""

    values: Array
    starts: Array
    ends: Array
    vectors: Array


class Descriptors:
    """Descriptors of any kinds, evaluated together. Atom indices count from 0.

    For a periodic system, `molecules` gives the molecule of each atom (`molecules_of` finds
    them). Molecules must be whole, as OpenMM keeps them, but may lie in any image of the box.
    `atom_names`, one for each atom, makes `names` readable.
    """

    def __init__(
        self,
        kinds: Iterable[Kind],
        molecules: Sequence[int] | Mapping[int, int] | Array | None = None,
        atom_names: Sequence[str] | Mapping[int, str] | None = None,
    ) -> None:
        self.kinds = tuple(kinds)
        points = [point for kind in self.kinds for point in kind.points()]
        if not points:
            raise CommittorError("there must be at least one descriptor")
        named = Index(points, None).atoms
        if named[0] < 0:
            raise CommittorError(f"atom {named[0]} does not exist: indices count from 0")
        groups = (group for kind in self.kinds for group in kind.groups())
        self.molecules = None if molecules is None else Molecules.needed(molecules, named, groups)
        self.index = Index(points, self.molecules)
        self.atoms = np.array(self.index.atoms)
        self.atom_names = {a: atom_names[a] if atom_names else str(a) for a in self.index.atoms}
        self.names = [label for kind in self.kinds for label in kind.labels(self._name)]
        self.units = [kind.unit for kind in self.kinds for _ in range(kind.size)]
        self.compilable = not any(isinstance(kind, TorchDescriptor) for kind in self.kinds)

    def __len__(self) -> int:
        return len(self.names)

    def _name(self, point: Point) -> str:
        return self.atom_names[point] if isinstance(point, int) else point.name

    def __call__(self, positions: ArrayLike, boxes: ArrayLike | None = None) -> Array:
        """(frames, atoms of the system, 3) in nm -> (frames, descriptors)."""
        return self.values(self.select(positions), boxes)

    def select(self, positions: ArrayLike) -> Array:
        """Of the positions of a whole system, those of `self.atoms`."""
        given = np.asarray(positions)
        if given.ndim != 3 or given.shape[2] != 3 or given.shape[1] <= self.atoms[-1]:
            raise CommittorError(
                f"positions must have the shape (frames, atoms, 3) and include atom "
                f"{self.atoms[-1]}, but their shape is {given.shape}"
            )
        return given[:, self.atoms]

    def values(self, positions: Array, boxes: ArrayLike | None = None) -> Array:
        """The values, from the positions of `self.atoms` alone."""
        every_box = self._boxes(boxes, self._count(positions))
        result = np.empty((len(positions), len(self)))
        step = max(1, _POINTS_AT_ONCE // (len(self.atoms) + len(self)))
        for start in range(0, len(positions), step):
            part = slice(start, start + step)
            x, box = np.array(positions[part], float, order="C"), every_box[part]
            if self.compilable:
                result[part] = evaluate_frames(*self._compiled, x, box, False)[0]
            else:
                result[part] = self._module(torch.from_numpy(x), torch.from_numpy(box)).detach()
        return result

    def derivatives(self, positions: Array, boxes: ArrayLike | None = None) -> Derivatives:
        """Values and sparse derivatives of a few frames of `self.atoms`."""
        x, box = np.array(positions, float, order="C"), self._boxes(boxes, self._count(positions))
        if self.compilable:
            return Derivatives(*evaluate_frames(*self._compiled, x, box, True))
        points = self._module.place(torch.from_numpy(x), torch.from_numpy(box)).requires_grad_()
        values = self._module.measure(points, torch.from_numpy(box))
        rows, vectors = [], []
        for d in range(len(self)):
            slope = torch.autograd.grad(values[:, d].sum(), points, retain_graph=True)[0].numpy()
            frame, point = np.nonzero(slope.any(axis=-1))
            rows.append(
                np.column_stack([frame, 0 * frame + d, point, 0 * frame + self.index.origin])
            )
            vectors.append(slope[frame, point])
        table = np.concatenate(rows)
        order = np.argsort(table[:, 0], kind="stable")
        starts = np.searchsorted(table[order, 0], np.arange(len(x) + 1))
        ends = np.ascontiguousarray(table[order, 1:], np.uint32)
        return Derivatives(values.detach().numpy(), starts, ends, np.concatenate(vectors)[order])

    def _count(self, positions: Array) -> int:
        """The number of frames. The compiled kernels would write out of bounds on another shape."""
        if (shape := np.shape(positions))[1:] != (len(self.atoms), 3):
            raise CommittorError(
                f"these descriptors read the positions of their own {len(self.atoms)} atoms, as "
                f"(frames, atoms, 3), but the shape is {shape}. For a whole system, call them"
            )
        return shape[0]

    def _boxes(self, boxes: ArrayLike | None, frames: int) -> Array:
        if boxes is None and self.index.periodic:
            raise CommittorError("these descriptors are periodic: give the box vectors too")
        one = np.zeros((3, 3)) if boxes is None else np.asarray(boxes, float)
        return np.broadcast_to(one, (frames, 3, 3)).copy()

    def compile(self) -> tuple[Layout, Workspace]:
        return compile_kinds(self.kinds, self.index)

    @cached_property
    def _compiled(self) -> tuple[Layout, Workspace]:
        return self.compile()

    @cached_property
    def _module(self) -> "DescriptorModule":
        return DescriptorModule(self)

    def definition(self) -> tuple[dict[str, Any], list[bytes]]:
        """Plain data that rebuilds this set, and the TorchScript of any modules in it."""
        kinds, scripts = [], []
        for kind in self.kinds:
            if isinstance(kind, TorchDescriptor):
                options = {"atoms": kind.atoms, "uses_box": kind.uses_box, "name": kind.name}
                kinds.append({"type": "torch", **options})
                scripts.append(kind.script())
            else:
                kinds.append(_BUILT_IN.dump_python(kind, mode="json"))
        return {
            "kinds": kinds,
            "atoms": self.atoms.tolist(),
            "atom_names": list(self.atom_names.values()),
            "molecules": self.molecules and list(self.molecules.values()),
            "images": self.molecules and self.molecules.stored(),
        }, scripts

    @classmethod
    def from_definition(cls, definition: dict[str, Any], scripts: Sequence[bytes]) -> "Descriptors":
        remaining = iter(scripts)
        kinds = [
            TorchDescriptor.from_script(
                next(remaining), **{key: kind[key] for key in ("atoms", "uses_box", "name")}
            )
            if kind["type"] == "torch"
            else _BUILT_IN.validate_python(kind)
            for kind in definition["kinds"]
        ]
        atoms, molecules = definition["atoms"], definition["molecules"]
        if molecules:
            labels = dict(zip(atoms, molecules, strict=True))
            molecules = Molecules.restored(labels, definition.get("images"))
        return cls(kinds, molecules, dict(zip(atoms, definition["atom_names"], strict=True)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Descriptors.from_definition, self.definition()

    @classmethod
    def join(cls, sets: Sequence["Descriptors"]) -> "Descriptors":
        """The descriptors of several sets, in order."""
        periodic = [each.molecules for each in sets if each.molecules is not None]
        if periodic and len(periodic) != len(sets):
            raise CommittorError(
                "give `molecules` to all the descriptors and variables, or to none"
            )
        return cls(
            [kind for each in sets for kind in each.kinds],
            reduce(Molecules.__or__, periodic) if periodic else None,
            {atom: name for each in sets for atom, name in each.atom_names.items()},
        )


class DescriptorModule(torch.nn.Module):
    """The torch form: positions of `descriptors.atoms` and boxes -> (frames, descriptors)."""

    def __init__(self, descriptors: Descriptors) -> None:
        super().__init__()
        sites = descriptors.index.sites()
        self.groups = torch.nn.ModuleList(GroupSites(sites, g) for g in range(len(sites.groups)))
        self.kinds = torch.nn.ModuleList(k.module(descriptors.index) for k in descriptors.kinds)

    def place(self, positions: Tensor, box: Tensor) -> Tensor:
        points = [positions]
        for group in self.groups:
            points.append(group(positions, box))
        return torch.cat(points, 1)

    def measure(self, points: Tensor, box: Tensor) -> Tensor:
        return torch.cat([kind(points, box) for kind in self.kinds], 1)

    def forward(self, positions: Tensor, box: Tensor) -> Tensor:
        return self.measure(self.place(positions, box), box)
