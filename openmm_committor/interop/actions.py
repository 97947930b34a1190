"""Descriptors and their points as actions of PLUMED."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import singledispatchmethod
from itertools import groupby

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from ..arrays import Array
from ..descriptors import (
    Angles,
    AxisOffset,
    Center,
    Contacts,
    Coordinates,
    Coordination,
    Descriptors,
    Distances,
    Frame,
    Gyration,
    Moments,
    Rmsd,
    Sorted,
    Steinhardt,
    Torsions,
)
from ..descriptors.base import Kind
from ..descriptors.combination import Combination
from ..descriptors.points import Point, atoms_of
from ..errors import CommittorError

_RESERVED = r"[a-z]\d+(_.*)?|z|q|v_k|opes|time|timestep|kBT|Box|Masses|Charges|pos[xyz]|driver"
_LAST_DECIMAL_SERIAL = 99_999


class Inexpressible(CommittorError):
    """PLUMED has no action for this."""


def free_label(name: str) -> str:
    """A label like a user's name, which no other action has."""
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)
    usable = plain == name and name[0].isalpha() and not re.fullmatch(_RESERVED, name)
    return name if usable else f"variable_{plain}"


def listed(numbers: Iterable[float]) -> str:
    return ",".join(f"{number:.12g}" for number in numbers)


def atom_list(atoms: Sequence[int]) -> str:
    """Counted from 1, with ranges.

    >>> atom_list([0, 1, 2, 3, 9, 12, 15, 18, 5])
    '1-4,10-19:3,6'
    """
    words, at = [], 0
    while at < len(atoms):
        step, end = atoms[min(at + 1, len(atoms) - 1)] - atoms[at], at + 1
        while step > 0 and end < len(atoms) and atoms[end] - atoms[end - 1] == step:
            end += 1
        if end - at > 3:
            words.append(f"{atoms[at] + 1}-{atoms[end - 1] + 1}" + f":{step}" * (step > 1))
        else:
            words.append(str(atoms[at] + 1))
        at = end if end - at > 3 else at + 1
    return ",".join(words)


def _template_text(atoms: Sequence[int], template: Array) -> str:
    """A PDB file with as many digits as its columns hold, and hybrid-36 for long serial numbers."""
    lines = []
    for atom, position in sorted(zip(atoms, (10 * template).tolist(), strict=True)):
        serial = str(atom + 1)
        if atom >= _LAST_DECIMAL_SERIAL:
            serial = np.base_repr(atom - _LAST_DECIMAL_SERIAL + 10 * 36**4, 36)
        columns = "".join(f"{x:.7f}"[:8] for x in position)
        lines.append(f"ATOM  {serial:>5}  X   UNK A   1    {columns}  1.00  1.00\n")
    return "".join(lines) + "END\n"


class Script:
    """Lines of input, and the template `files` that they name.

    `chain` gives all the atoms of an atom's molecule, each close to the one before.
    """

    def __init__(self, chain: Callable[[int], Sequence[int]] | None = None) -> None:
        self.files: dict[str, str] = {}
        self.periodic_forms: dict[str, str] = {}  # of the labels of angles
        self._chain = chain
        self._first: list[str] = []  # what must see the atoms where the engine has them
        self._lines: list[str] = []
        self._count = 0
        self._whole: dict[int, set[int]] = {}  # the atoms that are used, by molecule
        self._points: dict[Point, str] = {}
        self._groups: dict[tuple[int, ...], str] = {}
        self._frame: Frame | None = None
        self._set: Descriptors

    def text(self) -> str:
        chains = (self._chain(min(a)) if self._chain else sorted(a) for a in self._whole.values())
        lists = [atom_list(chain) for chain in chains if len(chain) > 1]
        entities = " ".join(f"ENTITY{number}={atoms}" for number, atoms in enumerate(lists))
        whole = [f"WHOLEMOLECULES {entities}"] * bool(lists)
        return "".join(f"{line}\n" for line in (*self._first, *whole, *self._lines))

    def write(self, line: str, comment: str = "") -> None:
        self._lines.append(f"{line}  # {' '.join(comment.split())}".strip() if comment else line)

    def add(self, action: str, letter: str = "v") -> str:
        """Returns its label."""
        self._count += 1
        (self._first if action.startswith("POSITION") else self._lines).append(
            f"{letter}{self._count}: {action}"
        )
        return f"{letter}{self._count}"

    def define(self, descriptors: Descriptors, labels: Sequence[str]) -> None:
        self._set, named = descriptors, zip(labels, descriptors.names, strict=True)
        for kind in descriptors.kinds:
            for action in self._actions(kind):
                label, name = next(named)
                self.write(f"{label}: {action}", name)
                if kind.period:
                    self.periodic_forms[label] = f"t{self._count}"

    def _values(self, kind: Kind) -> list[str]:
        return [self.add(action) for action in self._actions(kind)]

    def _keep_whole(self, atoms: Iterable[int]) -> None:
        if (molecules := self._set.molecules) is not None:
            for label, own in molecules.parts(atoms).items():
                if label in molecules.endless and len(own) > 1:
                    raise Inexpressible("it takes several atoms of an endless molecule as one body")
                self._whole.setdefault(label, set()).update(own)

    def _gather(self, atoms: Sequence[int]) -> None:
        """Bring the molecules of a group into the images that hold it together."""
        self._keep_whole(atoms)
        molecules = self._set.molecules
        if molecules is None or len(parts := molecules.parts(atoms)) < 2:
            return
        guides = molecules.guides_of(atoms)
        for own in guides:
            self._keep_whole(own)
        middles = [self.add(f"CENTER ATOMS={atom_list(own)} NOPBC", "c") for own in guides]
        around = middles[0]
        for again in range(1 + (len(parts) > 2 and not molecules.by_first)):
            if again:
                weights = listed(map(len, guides))
                around = self.add(f"CENTER ATOMS={','.join(middles)} WEIGHTS={weights} NOPBC", "c")
            for middle, (label, own) in list(zip(middles, parts.items(), strict=True))[1:]:
                every = self._chain(own[0]) if self._chain else molecules.parts(molecules)[label]
                every = sorted(set(every))
                self.write(
                    f"WRAPAROUND ATOMS={middle},{atom_list(every)} AROUND={around} "
                    f"GROUPBY={1 + len(every)}"
                )
        moved = list(parts)[1:]
        for point in [p for p in self._points if molecules.labels.get(atoms_of(p)[0]) in moved]:
            del self._points[point]

    def _template(self, atoms: Sequence[int], template: Sequence[Sequence[float]]) -> str:
        text = _template_text(atoms, np.array(template) - np.mean(template, axis=0))
        known = (name for name, other in self.files.items() if other == text)
        self.files[name := next(known, f"template_{len(self.files) + 1}.pdb")] = text
        return name

    def _point(self, point: Point) -> str:
        if isinstance(point, int):
            return str(point + 1)
        if point in self._points:
            return self._points[point]
        if isinstance(point, Center):
            self._gather(point.atoms)
            weights = f" WEIGHTS={listed(point.weights)}" if point.weights else ""
            action = f"CENTER ATOMS={atom_list(point.atoms)}{weights} NOPBC"
        else:  # the whole system is turned into the template's frame
            if (frame := point.frame) != self._frame:
                self._gather(frame.atoms)
                name, self._frame = self._template(frame.atoms, frame.template), frame
                self.write(f"FIT_TO_TEMPLATE REFERENCE={name} TYPE=OPTIMAL NOPBC")
            action = f"FIXEDATOM AT={listed(point.position - np.mean(frame.template, axis=0))}"
        self._points[point] = self.add(action, "c")
        return self._points[point]

    def _atoms(self, points: Sequence[Point], minimum_image: bool = False) -> str:
        """The keywords of an action on a chain of points."""
        labels = ",".join(map(self._point, points))
        edges = self._set.index.edges(zip(points, points[1:], strict=False), minimum_image)
        if edges[:, 2].any():
            return f"ATOMS={labels}"
        self._keep_whole(point for point in points if isinstance(point, int))
        return f"ATOMS={labels} NOPBC"

    def _group(self, atoms: tuple[int, ...]) -> str:
        if atoms not in self._groups:
            self._groups[atoms] = self.add(f"GROUP ATOMS={atom_list(atoms)}", "g")
        return self._groups[atoms]

    @property
    def _unless_periodic(self) -> str:
        return "" if self._set.index.periodic else " NOPBC"

    @singledispatchmethod
    def _actions(self, kind: Kind) -> Iterable[str]:
        """One for each value, each to be written before the next is asked for."""
        raise Inexpressible("it is a torch module")

    @_actions.register
    def _distances(self, kind: Distances) -> Iterable[str]:
        for pair in kind.pairs:
            if any(map(self._set.index.filled, pair)):
                yield custom("abs(x)", x=self._height(pair))
            else:
                yield f"DISTANCE {self._atoms(pair, kind.minimum_image)}"

    def _height(self, pair: Sequence[Point]) -> str:
        """Of the second point over the first, of which one is a plane. A fit may have turned the box."""
        filled = sorted({axis for point in pair for axis in self._set.index.filled(point)})
        if len(filled) != 2:
            raise Inexpressible("it is measured from a group that fills the box along one line")
        (u, v), [w] = ("abc"[k] for k in filled), set("abc") - {"abc"[k] for k in filled}
        scaled, cell = self.add(f"DISTANCE {self._atoms(pair)} SCALED_COMPONENTS"), self.add("CELL")
        normal = [f"({u}{j}*{v}{k}-{u}{k}*{v}{j})" for j, k in ("yz", "zx", "xy")]
        volume = "+".join(f"{w}{i}*{n}" for i, n in zip("xyz", normal, strict=True))
        sides = {side + i: f"{cell}.{side}{i}" for side in "abc" for i in "xyz"}
        height = f"s*abs({volume})/sqrt({'^2+'.join(normal)}^2)"
        return self.add(custom(height, s=f"{scaled}.{w}", **sides))

    @_actions.register
    def _angles(self, kind: Angles) -> Iterable[str]:
        return (f"ANGLE {self._atoms(triple)}" for triple in kind.triples)

    @_actions.register
    def _torsions(self, kind: Torsions) -> Iterable[str]:
        for four in kind.quadruples:
            torsion = self.add(f"TORSION {self._atoms(four)}", "t")
            for function in ["x"] if kind.as_angle else ["sin(x)", "cos(x)"]:
                yield custom(function, x=torsion)

    @_actions.register
    def _coordinates(self, kind: Coordinates) -> Iterable[str]:
        position = self.add(f"POSITION ATOM={kind.atom + 1} NOPBC", "p")
        return (_sum([f"{position}.{axis}"]) for axis in kind.axes)

    @_actions.register
    def _axis(self, kind: AxisOffset) -> Iterable[str]:
        if self._set.index.filled(kind.origin):
            over, up = (self._height((kind.origin, end)) for end in (kind.point, kind.toward))
            return [custom("abs" * kind.mirrored + "(x*(2*step(y)-1))", x=over, y=up)]
        arms = [self._atoms((kind.origin, end)) for end in (kind.point, kind.toward)]
        point, axis = (self.add(f"DISTANCE {arm} COMPONENTS") for arm in arms)
        both = {c: f"{point}.{c}" for c in "xyz"} | {f"a{c}": f"{axis}.{c}" for c in "xyz"}
        height = custom("abs" * kind.mirrored + "(x*ax+y*ay+z*az)/sqrt(ax^2+ay^2+az^2)", **both)
        if kind.component == "axial":
            return [height]
        radius = "sqrt(((y*az-z*ay)^2+(z*ax-x*az)^2+(x*ay-y*ax)^2)/(ax^2+ay^2+az^2)+1e-30)"
        if not kind.slope:
            return [custom(radius, **both)]
        cone = f"-({kind.slope!r})*max(({kind.neck!r})-h,0)"
        return [custom(radius + cone, **both, h=self.add(height))]

    @_actions.register
    def _coordination(self, kind: Coordination) -> Iterable[str]:
        switch = f"RATIONAL R_0={kind.r0!r} NN={kind.n} MM={kind.m} D_MAX={kind.cutoff!r}"
        for site in kind.sites:
            groups = f"GROUPA={self._point(site)} GROUPB={self._group(kind.neighbors)}"
            count = f"COORDINATION {groups} SWITCH={{{switch}}}{self._unless_periodic}"
            yield custom(f"x+({kind.offset!r})", x=self.add(count)) if kind.offset else count

    @_actions.register
    def _contacts(self, kind: Contacts) -> Iterable[str]:
        def along_molecule(contact: tuple[str, float]) -> bool:
            return contact[0].endswith("NOPBC")

        contacts, sums = zip(map(self._atoms, kind.pairs), kind.lengths, strict=True), []
        switch = f"Q R_0=0.01 BETA={1 / kind.width!r} LAMBDA={kind.stretch!r}"
        for along, some in groupby(sorted(contacts, key=along_molecule), along_molecule):
            rows = (
                f"  ATOMS{n}={atoms.split()[0].removeprefix('ATOMS=')} "
                f"SWITCH{n}={{{switch} REF={length!r}}}\n"
                for n, (atoms, length) in enumerate(some, 1)
            )
            sums.append(self.add(f"CONTACTMAP SUM{' NOPBC' * along} ...\n{''.join(rows)}..."))
        return [_sum(sums, [1 / len(kind.pairs)] * len(sums))]

    @_actions.register
    def _rmsd(self, kind: Rmsd) -> Iterable[str]:
        self._gather(kind.atoms)
        return [f"RMSD REFERENCE={self._template(kind.atoms, kind.template)} TYPE=OPTIMAL NOPBC"]

    @_actions.register
    def _gyration(self, kind: Gyration) -> Iterable[str]:
        self._gather(kind.atoms)
        if not kind.weights:
            return [f"GYRATION ATOMS={atom_list(kind.atoms)} NOPBC"]
        weights = np.array(kind.weights) / sum(kind.weights)
        middle = self.add(
            f"CENTER ATOMS={atom_list(kind.atoms)} WEIGHTS={listed(weights)} NOPBC", "c"
        )
        radii = [self.add(f"DISTANCE ATOMS={middle},{atom + 1} NOPBC") for atom in kind.atoms]
        return [custom("sqrt(x)", x=self.add(_sum(radii, weights, 2)))]

    @_actions.register
    def _combination(self, kind: Combination) -> Iterable[str]:
        return [_sum(self._values(kind.source), kind.factors)]

    @_actions.register
    def _sorted(self, kind: Sorted) -> Iterable[str]:
        values = self._values(kind.source)
        size = kind.group_size or len(values)
        for at in range(0, len(values), size):
            ranks = self.add(f"SORT ARG={','.join(values[at : at + size])}", "s")
            yield from (_sum([f"{ranks}.{rank + 1}"]) for rank in range(size))

    @_actions.register
    def _moments(self, kind: Moments) -> Iterable[str]:
        values = self._values(kind.source)
        shares = [1 / len(values)] * len(values)
        mean = self.add(_sum(values, shares))
        offsets = [self.add(_sum([value, mean], [1, -1])) for value in values]
        return (_sum([mean]) if k == 1 else _sum(offsets, shares, k) for k in kind.orders)

    @_actions.register
    def _steinhardt(self, kind: Steinhardt) -> Iterable[str]:
        """PLUMED's own Q6 averages over each atom's bonds first, and so gives another number."""
        switch = (
            f"CUSTOM FUNC=1-x^3*(10-15*x+6*x^2) D_0={kind.inner!r} "
            f"R_0={kind.cutoff - kind.inner!r} D_MAX={kind.cutoff!r}"
        )
        group, degree = self._group(kind.atoms), kind.degree
        bonds = self.add(
            f"CONTACT_MATRIX GROUP={group} SWITCH={{{switch}}} COMPONENTS{self._unless_periodic}",
            "m",
        )
        vector = {axis: f"{bonds}.{axis}" for axis in "xyz"}
        unit = {a: self.add(custom(f"{a}/sqrt(x^2+y^2+z^2+1e-30)", **vector)) for a in "xyz"}
        harmonics = (custom(f"w*{y}", **unit, w=f"{bonds}.w") for y in _harmonics(degree))
        sums = [self.add(f"SUM ARG={self.add(each)} PERIODIC=NO") for each in harmonics]
        total = self.add(f"SUM ARG={bonds}.w PERIODIC=NO")
        return [custom("sqrt(x+1e-60)/(y+1e-20)", x=self.add(_sum(sums, power=2)), y=total)]


def _harmonics(degree: int) -> Iterable[str]:
    """The real ones of a unit vector, scaled so that their squares add up to 1.

    PLUMED's own stop at degree 6.
    """
    for m in range(degree + 1):
        norm = math.sqrt((2 if m else 1) * math.factorial(degree - m) / math.factorial(degree + m))
        in_z = (norm * Legendre.basis(degree).deriv(m)).convert(kind=Polynomial).coef.tolist()
        polar = "+".join(f"({c:.15g})*z^{k}" for k, c in enumerate(in_z) if abs(c) > 1e-12)
        for part in range(2 if m else 1):  # of (x + iy)ᵐ: the real one, and the imaginary
            terms = (
                f"({(-1) ** (k // 2) * math.comb(m, k)})*x^{m - k}*y^{k}"
                for k in range(part, m + 1, 2)
            )
            yield re.sub(r"\*[xyz]\^0", "", f"({polar})*({'+'.join(terms)})")


def custom(function: str, **arguments: str) -> str:
    names = "" if list(arguments) in (["x"], ["x", "y"]) else f" VAR={','.join(arguments)}"
    return f"CUSTOM ARG={','.join(arguments.values())}{names} FUNC={function} PERIODIC=NO"


def _sum(labels: Sequence[str], factors: Iterable[float] | None = None, power: int = 1) -> str:
    keywords = "" if factors is None else f" COEFFICIENTS={listed(factors)}"
    keywords += f" POWERS={listed([power] * len(labels))}" * (power != 1)
    return f"COMBINE ARG={','.join(labels)}{keywords} PERIODIC=NO"
