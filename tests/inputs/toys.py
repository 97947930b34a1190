"""A molecule of springs and Lennard-Jones spheres, written in every format that is read."""

import io
import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import openmm
from helpers import SYSTEMS, write_yaml
from openmm import app

from openmm_committor.inputs.builders import build_system
from openmm_committor.inputs.prepare import prepare
from openmm_committor.settings.root import load_source, located

SOURCES = ["forcefield", "xml", "gromacs", "amber", "charmm"]
STIFFNESS, SIGMA = 1e5, 0.15


class Atom(NamedTuple):
    number: int
    residue: str
    name: str
    symbol: str

    @property
    def element(self):
        return app.element.get_by_symbol(self.symbol)


def build(folder, settings, **system):
    settings = settings | {"system": settings["system"] | system}
    source = load_source(write_yaml(folder / "in.yaml", settings))
    with located(source.document):
        return build_system(source)


def prepared(folder, settings):
    source = load_source(write_yaml(folder / "in.yaml", settings))
    with located(source.document):
        return prepare(source)


def energy(system, positions):
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    context.setPositions(positions)
    context.computeVirtualSites()
    return context.getState(energy=True).getPotentialEnergy()._value


def rest_length(first, second):
    pair = {first, second}
    return 0.1 if "H" in pair else 0.2 if pair == {"S"} else 0.18 if "S" in pair else 0.15


def valine():
    a, b = (app.PDBFile(str(SYSTEMS / f"valine_{state}.pdb")) for state in "ab")
    atoms = [
        Atom(x.residue.index + 1, x.residue.name, x.name, x.element.symbol)
        for x in a.topology.atoms()
    ]
    bonds = [(i.index, j.index) for i, j in a.topology.bonds()]
    return Toy(atoms, bonds, *(np.round(f.getPositions(True)._value, 3) for f in (a, b)))


@dataclass(frozen=True)
class Toy:
    atoms: list
    bonds: list
    a: np.ndarray
    b: np.ndarray
    box: float | None = None
    epsilon: float = 0.5
    nbfix: bool = False

    def index(self, *names):
        return [next(i for i, atom in enumerate(self.atoms) if atom.name == n) for n in names]

    def plus(self, residue, names, bonds, positions):
        """With one more residue, whose elements are the first letters of its names."""
        start, number = len(self.atoms), self.atoms[-1].number + 1
        return replace(
            self,
            atoms=self.atoms + [Atom(number, residue, name, name[0]) for name in names],
            bonds=self.bonds + [(start + i, start + j) for i, j in bonds],
            a=np.vstack([self.a, positions]),
            b=np.vstack([self.b, positions]),
        )

    def wet(self, count, box=2.4):
        toy, shape = self, np.array([[0, 0, 0], [0.1, 0, 0], [-0.03, 0.095, 0]])
        for spot in itertools.islice(itertools.product(range(4), repeat=3), count):
            toy = toy.plus(
                "HOH", ["O", "H1", "H2"], [(0, 1), (0, 2)], shape + 1 + 0.3 * np.array(spot)
            )
        return replace(toy, box=box)

    def reordered(self, order):
        new = np.argsort(order)
        bonds = [(new[i], new[j]) for i, j in self.bonds]
        atoms = [self.atoms[i] for i in order]
        return replace(self, atoms=atoms, bonds=bonds, a=self.a[order], b=self.b[order])

    def write(self, folder, source, suffix="pdb", b=None, b_suffix=None):
        """Writes the files, and returns the settings. State B is that of the toy `b`, if given."""
        b, b_suffix = b or self, b_suffix or suffix
        (folder / f"a.{suffix}").write_text(self.structure(suffix, self.a))
        (folder / f"b.{b_suffix}").write_text(b.structure(b_suffix, b.b))
        name = {"gromacs": "t.top", "amber": "t.prmtop", "charmm": "t.psf"}.get(source, "t.xml")
        (folder / name).write_text(getattr(self, source)())
        system = {source: name, "temperature": 300}
        if source == "charmm":
            (folder / "t.prm").write_text(self.charmm_parameters())
            system["parameters"] = ["t.prm"]
        states = {"A": {"structure": f"a.{suffix}"}, "B": {"structure": f"b.{b_suffix}"}}
        return {"system": system, "states": states}

    def topology(self):
        topology, made = app.Topology(), []
        chain = topology.addChain()
        for (number, name), atoms in itertools.groupby(self.atoms, lambda atom: atom[:2]):
            residue = topology.addResidue(name, chain, str(number))
            made += [topology.addAtom(atom.name, atom.element, residue) for atom in atoms]
        for i, j in self.bonds:
            topology.addBond(made[i], made[j])
        topology.setUnitCellDimensions(self.box and [self.box] * 3)
        return topology

    def structure(self, suffix, x):
        rows = list(enumerate(zip(self.atoms, x, strict=True), 1))
        if suffix == "cif":
            app.PDBxFile.writeFile(self.topology(), 10 * x, text := io.StringIO(), keepIds=True)
            return text.getvalue()
        if suffix == "pdb":
            cell = (
                self.box and f"CRYST1{f'{10 * self.box:9.3f}' * 3}{'  90.00' * 3} P 1           1"
            )
            lines = [cell or "REMARK"] + [
                f"ATOM  {n:5} {a.name:4} {a.residue:3} A{a.number:4}    {numbers(10 * r, '8.3f')}  1.00  0.00          {a.symbol:>2}"
                for n, (a, r) in rows
            ]
            lines += [f"CONECT{i + 1:5}{j + 1:5}" for i, j in self.bonds] + ["END"]
        elif suffix == "gro":
            lines = ["toy", str(len(x))]
            lines += [
                f"{a.number:5}{a.residue:5}{a.name:>5}{n:5}{numbers(r, '8.3f')}"
                for n, (a, r) in rows
            ]
            lines.append(numbers([self.box or 3.0] * 3, "10.5f"))
        elif suffix == "crd":
            lines = ["* toy", "*", f"{len(x):5}"] + [
                f"{n:5}{a.number:5} {a.residue:4} {a.name:4}{numbers(10 * r, '10.5f')} A    {a.number:<4}   0.00000"
                for n, (a, r) in rows
            ]
        else:
            flat = 10 * x.ravel()
            lines = ["toy", f"{len(x):5}"] + [
                numbers(flat[i : i + 6], "12.7f") for i in range(0, len(flat), 6)
            ]
        return "\n".join(lines) + "\n"

    @property
    def elements(self):
        return {atom.symbol: atom.element for atom in self.atoms}

    @property
    def kinds_of_bond(self):
        return list(itertools.combinations_with_replacement(self.elements, 2))

    def forcefield(self):
        text = "<ForceField><AtomTypes>"
        for s, e in self.elements.items():
            text += f'<Type name="{s}" class="{s}" element="{s}" mass="{e.mass._value}"/>'
        text += "</AtomTypes><Residues>"
        for residue in {r.name: r for r in self.topology().residues()}.values():
            text += f'<Residue name="{residue.name}">'
            own = [atom.index for atom in residue.atoms()]
            text += "".join(f'<Atom name="X{i}" type="{self.atoms[i].symbol}"/>' for i in own)
            for bond in self.bonds:
                inside = [i for i in bond if i in own]
                if len(inside) == 2:
                    text += '<Bond atomName1="X{}" atomName2="X{}"/>'.format(*inside)
                elif inside:
                    text += f'<ExternalBond atomName="X{inside[0]}"/>'
            text += "</Residue>"
        text += "</Residues><HarmonicBondForce>"
        for s, t in self.kinds_of_bond:
            text += (
                f'<Bond class1="{s}" class2="{t}" length="{rest_length(s, t)}" k="{STIFFNESS}"/>'
            )
        text += '</HarmonicBondForce><NonbondedForce coulomb14scale="1" lj14scale="1">'
        for s in self.elements:
            text += f'<Atom type="{s}" charge="0" sigma="{SIGMA}" epsilon="{self.epsilon}"/>'
        return text + "</NonbondedForce></ForceField>"

    def xml(self):
        system = app.ForceField(io.StringIO(self.forcefield())).createSystem(
            self.topology(), app.PME if self.box else app.NoCutoff, constraints=app.HBonds
        )
        return openmm.XmlSerializer.serialize(system)

    def gromacs(self):
        lines = ["[ defaults ]", "1 2 yes 1 1", "[ atomtypes ]"]
        for s, e in self.elements.items():
            lines.append(f"{s} {e.atomic_number} {e.mass._value} 0.0 A {SIGMA} {self.epsilon}")
        lines += ["[ nonbond_params ]", "C O 1 0.16 0.4"] * self.nbfix
        lines += ["[ moleculetype ]", "TOY 3", "[ atoms ]"]
        for n, a in enumerate(self.atoms, 1):
            lines.append(
                f"{n} {a.symbol} {a.number} {a.residue} {a.name} {n} 0 {a.element.mass._value}"
            )
        lines.append("[ bonds ]")
        for i, j in self.bonds:
            length = rest_length(self.atoms[i].symbol, self.atoms[j].symbol)
            lines.append(f"{i + 1} {j + 1} 1 {length} {STIFFNESS}")
        return "\n".join([*lines, "[ system ]", "toy", "[ molecules ]", "TOY 1", ""])

    def charmm(self):
        text = f"PSF\n\n       1 !NTITLE\n* toy\n\n{len(self.atoms):8} !NATOM\n"
        for n, a in enumerate(self.atoms, 1):
            text += f"{n:8} A    {a.number:<4} {a.residue:4} {a.name:4} {a.symbol}X     0.000000  {a.element.mass._value:12.4f}           0\n"
        text += f"\n{len(self.bonds):8} !NBOND: bonds\n"
        text += "".join(f"{i + 1:8}{j + 1:8}\n" for i, j in self.bonds)
        for name in ("NTHETA", "NPHI", "NIMPHI", "NDON", "NACC", "NNB"):
            text += f"\n       0 !{name}\n\n"
        return text + "\n       1       0 !NGRP\n       0       0       0\n\n"

    def charmm_parameters(self):
        lines = ["* toy", "*", "", "ATOMS"]
        lines += [
            f"MASS {n} {s}X {e.mass._value} {s}"
            for n, (s, e) in enumerate(self.elements.items(), 1)
        ]
        lines += ["", "BONDS"]
        lines += [
            f"{s}X {t}X {STIFFNESS / 836.8} {10 * rest_length(s, t)}" for s, t in self.kinds_of_bond
        ]
        lines += ["", "NONBONDED nbxmod 5"]
        lines += [
            f"{s}X 0.0 {-self.epsilon / 4.184} {5 * SIGMA * 2 ** (1 / 6)}" for s in self.elements
        ]
        return "\n".join([*lines, *["", "NBFIX", "CX OX -0.1 1.8"] * self.nbfix, "", "END", ""])

    def amber(self):
        count, symbols = len(self.atoms), [atom.symbol for atom in self.atoms]
        residues = list(self.topology().residues())
        lengths = [0.1, 0.15, 0.18, 0.2]
        bonds = {True: [], False: []}
        for i, j in self.bonds:
            length = rest_length(symbols[i], symbols[j])
            bonds[length == 0.1] += [3 * int(i), 3 * int(j), lengths.index(length) + 1]
        excluded = [
            [int(max(b)) + 1 for b in self.bonds if min(b) == i] or [0] for i in range(count)
        ]
        pointers = [
            count,
            1,
            len(bonds[True]) // 3,
            len(bonds[False]) // 3,
            *[0] * 6,
            sum(map(len, excluded)),
        ]
        pointers += [
            len(residues),
            len(bonds[False]) // 3,
            0,
            0,
            4,
            0,
            0,
            1,
            *[0] * 8,
            int(bool(self.box)),
            count,
            0,
            0,
        ]
        depth = 4 * self.epsilon / 4.184
        sections = {
            "POINTERS": pointers, "ATOM_NAME": [a.name for a in self.atoms], "CHARGE": [0.0] * count,
            "ATOMIC_NUMBER": [a.element.atomic_number for a in self.atoms], "MASS": [a.element.mass._value for a in self.atoms],
            "ATOM_TYPE_INDEX": [1] * count, "NUMBER_EXCLUDED_ATOMS": list(map(len, excluded)), "NONBONDED_PARM_INDEX": [1],
            "RESIDUE_LABEL": [r.name for r in residues], "RESIDUE_POINTER": [next(r.atoms()).index + 1 for r in residues],
            "BOND_FORCE_CONSTANT": [STIFFNESS / 836.8] * 4, "BOND_EQUIL_VALUE": [10 * r for r in lengths],
            "LENNARD_JONES_ACOEF": [depth * (10 * SIGMA) ** 12], "LENNARD_JONES_BCOEF": [depth * (10 * SIGMA) ** 6],
            "BONDS_INC_HYDROGEN": bonds[True], "BONDS_WITHOUT_HYDROGEN": bonds[False], "EXCLUDED_ATOMS_LIST": sum(excluded, []),
            "AMBER_ATOM_TYPE": symbols, "RADII": [1.7] * count, "SCREEN": [0.7] * count,
            "BOX_DIMENSIONS": [90.0, *[10 * (self.box or 0.0)] * 3],
        }  # fmt: skip
        empty = (
            "ANGLE_FORCE_CONSTANT ANGLE_EQUIL_VALUE DIHEDRAL_FORCE_CONSTANT DIHEDRAL_PERIODICITY"
        )
        empty += (
            " DIHEDRAL_PHASE ANGLES_INC_HYDROGEN ANGLES_WITHOUT_HYDROGEN DIHEDRALS_INC_HYDROGEN"
        )
        empty += " DIHEDRALS_WITHOUT_HYDROGEN HBOND_ACOEF HBOND_BCOEF"
        forms = {int: ("10I8", "8d", 10), float: ("5E16.8", "16.8E", 5), str: ("20a4", "4s", 20)}
        text = "%VERSION  VERSION_STAMP = V0001.000\n"
        for flag, values in (sections | dict.fromkeys(empty.split(), [])).items():
            form, spec, width = forms[type(values[0]) if values else int]
            rows = [numbers(values[i : i + width], spec) for i in range(0, len(values), width)]
            text += f"%FLAG {flag}\n%FORMAT({form})\n" + "\n".join(rows) + "\n"
        return text


def numbers(values, spec):
    return "".join(format(value, spec) for value in values)
