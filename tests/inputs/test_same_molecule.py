"""Both states are one molecule: other orders and labels are mended, and all else is refused."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inputs.toys import SOURCES, Atom, Toy, build, energy, valine
from scipy.spatial.transform import Rotation

from openmm_committor import CommittorError

VALINE = valine()
WET = VALINE.wet(3, box=None)
MIXES = [
    ("forcefield", "pdb", "cif"),
    ("forcefield", "cif", "gro"),
    ("xml", "pdb", "crd"),
    ("gromacs", "gro", "pdb"),
    ("amber", "inpcrd", "gro"),
    ("charmm", "crd", "pdb"),
]


@pytest.fixture(autouse=True)
def whole_log(caplog):
    caplog.set_level(logging.INFO)


def exchanged(toy, *pairs):
    b = toy.b.copy()
    for pair in pairs:
        b[toy.index(*pair)] = b[toy.index(*pair[::-1])]
    return replace(toy, b=b)


@given(st.sampled_from(MIXES), st.permutations(range(len(WET.atoms))))
def test_any_order_of_the_same_atoms_is_mended(tmp_path, mix, order):
    source, a, b = mix
    built = build(tmp_path, WET.write(tmp_path, source, a, WET.reordered(order), b))
    np.testing.assert_allclose(built.positions[0], WET.a, atol=1e-9)
    np.testing.assert_allclose(built.positions[1, :28], WET.b[:28], atol=1e-9)
    # Waters are alike, and any may take the place of any other.
    waters = [sorted(x[28:].round(6).reshape(3, 9).tolist()) for x in (built.positions[1], WET.b)]
    assert waters[0] == waters[1]


@given(st.permutations(range(28)), st.sampled_from(["xml", "gromacs"]))
def test_without_names_the_bonds_tell_the_atoms_apart(tmp_path, order, source):
    toy = replace(
        VALINE, atoms=[a._replace(number=1, residue="LIG", name=a.symbol) for a in VALINE.atoms]
    )
    built = build(tmp_path, toy.write(tmp_path, source, "pdb", toy.reordered(order), "gro"))
    heavy = [atom.symbol != "H" for atom in toy.atoms]
    np.testing.assert_allclose(built.positions[1, heavy], toy.b[heavy], atol=1e-9)
    assert energy(built.system, built.positions[1]) == pytest.approx(energy(built.system, toy.b))


def test_molecules_in_another_order_are_found_whatever_their_numbers(tmp_path, caplog):
    b = WET.reordered([*range(28, 37), *range(28)])
    b = replace(b, atoms=[atom._replace(number=(atom.number + 2) % 6 + 1) for atom in b.atoms])
    built = build(tmp_path, WET.write(tmp_path, "gromacs", "gro", b))
    np.testing.assert_allclose(built.positions[1], WET.b, atol=1e-9)
    assert "b.gro has 37 atoms in another order than" in caplog.text


@pytest.mark.parametrize(("source", "a", "b"), [*MIXES, ("amber", "inpcrd", "inpcrd")])
def test_exchanged_methyls_get_the_labels_of_a(tmp_path, caplog, source, a, b):
    swapped = exchanged(
        VALINE, ("CG1", "CG2"), ("HG11", "HG21"), ("HG12", "HG23"), ("HG13", "HG22")
    )
    built = build(tmp_path, VALINE.write(tmp_path, source, a, swapped, b))
    carbons = VALINE.index("CG1", "CG2")
    np.testing.assert_allclose(built.positions[1, carbons], VALINE.b[carbons], atol=1e-9)
    for names in (("HG11", "HG12", "HG13", "CG1"), ("HG21", "HG22", "HG23", "CG2")):
        *hydrogens, carbon = VALINE.index(*names)
        assert (
            np.linalg.det(built.positions[:, hydrogens] - built.positions[:, [carbon]]).prod() > 0
        )
    assert "CG1 and CG2 on " in caplog.text


@pytest.mark.parametrize(("source", "a", "b"), [*MIXES, ("amber", "inpcrd", "inpcrd")])
def test_the_mirror_image_is_refused(tmp_path, source, a, b):
    settings = VALINE.write(tmp_path, source, a, replace(VALINE, b=-VALINE.b), b)
    with pytest.raises(
        CommittorError, match=rf"b.{b} is another stereoisomer than .*a.{a}.*VAL2:CA \(atom 8\),"
    ):
        build(tmp_path, settings)


@given(st.integers(0, 2**32 - 1))
def test_no_rotation_or_warmth_changes_a_label(tmp_path, seed):
    rng = np.random.default_rng(seed)
    b = (
        Rotation.random(random_state=rng)
        .apply(VALINE.b + 0.003 * rng.normal(size=(28, 3)))
        .round(3)
    )
    built = build(tmp_path, VALINE.write(tmp_path, "gromacs", "gro", replace(VALINE, b=b)))
    np.testing.assert_allclose(built.positions[1], b, atol=1e-9)


def cyclobutane(*sides):
    """With an oxygen above (1) or below (-1) the ring, or none (0), on each carbon."""
    corners = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    atoms, x = [Atom(1, "CYB", f"C{n}", "C") for n in range(4)], list(0.106 * corners)
    bonds = [(n, (n + 1) % 4) for n in range(4)]
    for n, side in enumerate(sides):
        for symbol, up in (("O" if side else "H", side or 1), ("H", -side or -1)):
            bonds.append((n, len(atoms)))
            atoms.append(Atom(1, "CYB", f"{symbol}{len(atoms)}", symbol))
            x.append(
                x[n] + (0.15 if symbol == "O" else 0.1) * (0.6 * corners[n] + [0, 0, 0.8 * up])
            )
    return Toy(atoms, bonds, np.round(x, 3), np.round(x, 3))


def test_a_ring_may_be_numbered_backwards_but_cis_is_not_trans(tmp_path):
    cis, trans = cyclobutane(1, 0, 1, 0), cyclobutane(1, 0, -1, 0)
    built = build(tmp_path, cis.write(tmp_path, "gromacs", "gro", cyclobutane(-1, 0, -1, 0)))
    assert Rotation.align_vectors(*built.positions)[1] < 1e-6
    with pytest.raises(CommittorError, match="another stereoisomer"):
        build(tmp_path, cis.write(tmp_path, "gromacs", "gro", trans))


@pytest.mark.parametrize("residue", ["ASN", "LIG"])
def test_an_amide_is_relabelled_only_where_its_names_are_a_convention(tmp_path, caplog, residue):
    names = ["CG", "ND2", "OD1", "CB", "HD21", "HD22"]
    x = np.array([[0, 0], [133, 0], [-61, 106], [-75, -130], [183, 87], [183, -87]]) / 1000
    x = np.pad(x, [(0, 0), (0, 1)])
    toy = Toy(
        [Atom(1, residue, n, n[0]) for n in names], [(0, 1), (0, 2), (0, 3), (1, 4), (1, 5)], x, x
    )
    turned = exchanged(toy, ("HD21", "HD22"))
    built = build(tmp_path, toy.write(tmp_path, "gromacs", "gro", turned))
    np.testing.assert_allclose(built.positions[1], x if residue == "ASN" else turned.b, atol=1e-9)
    assert ("the other way round" in caplog.text) == (residue == "LIG")


@pytest.mark.parametrize(("source", "a", "b"), MIXES)
def test_another_molecule_is_refused_by_name(tmp_path, source, a, b):
    def changed(old, **new):
        return replace(WET, atoms=[x._replace(**new) if x.name == old else x for x in WET.atoms])

    def without(*gone):
        toy = WET.reordered([i for i in range(37) if i not in gone] + list(gone))
        count = 37 - len(gone)
        bonds = [bond for bond in toy.bonds if max(bond) < count]
        return Toy(toy.atoms[:count], bonds, toy.a[:count], toy.b[:count])

    moved = WET.b.copy()  # a proton goes from the nitrogen to the oxygen
    moved[7] = moved[5] + 0.8 * (moved[5] - moved[4])
    for other, cause in (
        (changed("CG1", name="OG1", symbol="O"), "is VAL:OG1, where VAL:CG1 is expected"),
        (changed("CG1", name="CL1", symbol="Cl"), "is VAL:CL1, where VAL:CG1 is expected"),
        (without(11), "36 atoms, not 37: .*VAL:HB, is missing"),
        (without(34, 35, 36), "residue HOH 6, from atom 34, is missing"),
        (replace(WET, b=moved), r"bonded atoms .*VAL2:H \(atom 7\)"),
    ):
        with pytest.raises(CommittorError, match=f"states.B.structure: .*b.{b}.*{cause}"):
            build(tmp_path, WET.write(tmp_path, source, a, other, b))


def thiolates(gap, bonded, residue="CYS"):
    atoms = [Atom(n, residue, name, name[0]) for n in (1, 3) for name in ("CB", "SG")]
    x = np.array([[0, 0.18, 0], [0, 0, 0], [gap, 0, 0.18], [gap, 0, 0]])
    return Toy(atoms, [(0, 1), (2, 3)] + [(1, 3)] * bonded, x, x)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("suffix", ["pdb", "cif"])
def test_a_disulfide_in_one_state_only_is_named_with_both_files(tmp_path, source, suffix):
    apart, joined = thiolates(0.33, False), thiolates(0.204, True)
    origin = f"a.{suffix}" if source in ("forcefield", "xml") else r"t\.\w+"
    sulfurs = r".*SG \(atom [13]\) and .*SG \(atom [13]\).*"
    for a, b in ((apart, joined), (joined, apart)):
        with pytest.raises(CommittorError, match=f"b.{suffix}{sulfurs}{origin}"):
            build(tmp_path, a.write(tmp_path, source, suffix, b))


def test_a_disulfide_that_only_the_positions_show_is_named(tmp_path):
    settings = thiolates(0.4, False).write(tmp_path, "gromacs", "gro", thiolates(0.204, False))
    (top := tmp_path / "t.top").write_text(top.read_text().replace("A 0.15 0.5", "A 0.356 1.05"))
    with pytest.raises(
        CommittorError, match="SG.*SG.*0.204 nm apart, as in a bond, but .*t.top has no"
    ):
        build(tmp_path, settings)


def test_a_stretched_disulfide_that_the_file_lists_is_kept(tmp_path, caplog):
    settings = thiolates(0.32, True, "CYX").write(
        tmp_path, "forcefield", b=thiolates(0.2, True, "CYX")
    )
    built = build(tmp_path, settings)
    assert energy(built.system, built.positions[1]) == pytest.approx(0, abs=0.1)
    assert (
        "A bond is strained" in caplog.text
        and "Disulfides: CYS1:SG (atom 1) – CYS3:SG" in caplog.text
    )


def test_a_cystine_without_its_partner_is_refused(tmp_path):
    with pytest.raises(CommittorError, match="half of a disulfide.*net charge"):
        build(tmp_path, thiolates(0.5, False, "CYX").write(tmp_path, "forcefield"))


@pytest.mark.parametrize(
    ("a", "b", "cause"),
    [
        (("NA", "Na1+"), ("K", " K1+"), "is K:K, where NA:NA is expected"),
        (("CL", "Cl1-"), ("CA", "Ca2+"), "is CA:CA, where CL:CL is expected"),
        (("MG", "Mg2+"), ("MG", "Mg1+"), "formal charge of .*MG.* is 1 in .*b.pdb, but 2 in"),
        (
            ("MG", "Mg1+"),
            ("MG", "Mg1+"),
            r"charge \+1 in .*a.pdb, but the force field gives it \+2",
        ),
    ],
)
def test_an_ion_keeps_its_element_and_its_charge(tmp_path, a, b, cause):
    for state, (name, end) in (("a", a), ("b", b)):
        line = f"HETATM    1 {name:4} {name:>3} A   1       0.000   0.000   0.000  1.00  0.00          {end}"
        (tmp_path / f"{state}.pdb").write_text(line)
    states = {state: {"structure": f"{state.lower()}.pdb"} for state in "AB"}
    with pytest.raises(CommittorError, match=cause):
        build(
            tmp_path,
            {"system": {"forcefield": "amber14/tip3p.xml", "temperature": 300}, "states": states},
        )


@pytest.mark.parametrize("source", SOURCES)
def test_atoms_that_overlap_are_caught_before_the_run(tmp_path, caplog, source):
    def with_gap(gap):
        b = WET.b.copy()
        b[31:34] = b[28] - [0, 0, gap] + (b[31:34] - b[31]) * [-1, -1, 1]
        return WET.write(tmp_path, source, b=replace(WET, b=b))

    with pytest.raises(
        CommittorError, match=r"b.pdb starts with a potential energy of .*:O.*:O.* 0.020 nm apart"
    ):
        build(tmp_path, with_gap(0.02))
    build(tmp_path, with_gap(0.08))
    assert "0.080 nm apart. The minimiser" in caplog.text
    with pytest.raises(CommittorError, match="let `system.minimize` relax it"):
        build(tmp_path, with_gap(0.07), minimize=False)
