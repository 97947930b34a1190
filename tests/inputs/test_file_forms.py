"""Whatever OpenMM reads is read, with all its atoms, and what it cannot is explained."""

import gzip
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inputs.toys import build, energy, valine

from openmm_committor import CommittorError
from openmm_committor.inputs.readers.pdb_records import residue_number
from openmm_committor.inputs.readers.structures import read_structure
from openmm_committor.settings.input_files import InputFile, read_text

VALINE = valine()
FORMS = [
    ("forcefield", "pdb"),
    ("xml", "cif"),
    ("gromacs", "gro"),
    ("amber", "inpcrd"),
    ("charmm", "crd"),
]


def read(folder, text, name="a.pdb", model=None):
    (folder / name).write_text(text)
    return read_structure(InputFile(folder / name, "key"), model)


def first_energy(built):
    return energy(built.system, built.positions[0])


@pytest.mark.parametrize(("source", "suffix"), FORMS)
def test_gzipped_files_are_read(tmp_path, source, suffix):
    settings = VALINE.write(tmp_path, source, suffix)
    plain = build(tmp_path, settings)
    for section, key in ((settings["states"]["A"], "structure"), (settings["system"], source)):
        packed = gzip.compress((tmp_path / section[key]).read_bytes())
        section[key] += ".gz"
        (tmp_path / section[key]).write_bytes(packed)
    assert first_energy(build(tmp_path, settings)) == first_energy(plain)


def test_the_limit_on_size_holds_for_what_is_unpacked(tmp_path):
    (path := tmp_path / "a.pdb.gz").write_bytes(packed := gzip.compress(b" " * 2**21))
    with pytest.raises(CommittorError, match="unpacked, is larger than the limit"):
        read_text(path, 1)
    path.write_bytes(packed[:-20])
    with pytest.raises(CommittorError, match="damaged or cut short"):
        read_text(path, 3)


@pytest.mark.parametrize(("source", "suffix"), FORMS)
def test_an_empty_or_cut_file_is_named_and_explained(tmp_path, source, suffix):
    settings = VALINE.write(tmp_path, source, suffix)
    for path in list(tmp_path.iterdir()):
        text = path.read_text()
        path.write_text(" \n")
        with pytest.raises(CommittorError, match=f"{path.name} is empty"):
            build(tmp_path, settings)
        for share in (0.02, 0.3, 0.55):
            path.write_text(text[: int(share * len(text))])
            with pytest.raises(CommittorError, match=re.escape(path.name)) as caught:
                build(tmp_path, settings)
            assert not re.search(
                rf"{path.name}: (list index|invalid literal|could not conv|'\w+'$)",
                str(caught.value),
            )
        path.write_text(text)


def hybrid_36(number, width):
    if number < 10**width:
        return f"{number:{width}}"
    case, rest = divmod(number - 10**width, 26 * 36 ** (width - 1))
    text = np.base_repr(rest + 10 * 36 ** (width - 1), 36)
    return text.lower() if case else text


@given(st.integers(-999, 2_436_111))
def test_any_hybrid_36_residue_number_is_decoded(number):
    assert residue_number(hybrid_36(number, 4), True) == str(number)


@pytest.mark.parametrize("first", [99_990, 100_010, 50_000_000])
def test_hybrid_36_numbers_keep_their_bonds(tmp_path, first):
    toy = replace(VALINE, atoms=[atom._replace(residue="UNL") for atom in VALINE.atoms])
    lines = toy.structure("pdb", toy.a).splitlines()
    for n, line in enumerate(lines):
        if line.startswith("ATOM"):
            serial, residue = (
                hybrid_36(first + int(line[6:11]), 5),
                hybrid_36(10_034 + int(line[22:26]), 4),
            )
            lines[n] = line[:6] + serial + line[11:22] + residue + line[26:]
        elif line.startswith("CONECT"):
            lines[n] = "CONECT" + "".join(hybrid_36(first + int(i), 5) for i in line.split()[1:])
    structure = read(tmp_path, "\n".join(lines))
    assert set(map(frozenset, structure.bonds.tolist())) == set(map(frozenset, toy.bonds))
    assert [residue.id for residue in structure.topology.residues()] == ["10035", "10036", "10037"]


@pytest.mark.parametrize("source", ["forcefield", "xml", "gromacs"])
@pytest.mark.parametrize("suffix", ["pdb", "no elements"])
def test_atoms_with_one_name_are_all_read(tmp_path, source, suffix):
    toy = replace(
        VALINE, atoms=[a._replace(number=1, residue="LIG", name=a.symbol) for a in VALINE.atoms]
    )
    settings = toy.write(tmp_path, source)
    if suffix == "no elements":
        for path in tmp_path.glob("*.pdb"):
            path.write_text("\n".join(line[:66] for line in path.read_text().splitlines()))
    built = build(tmp_path, settings)
    np.testing.assert_allclose(built.positions, [toy.a, toy.b], atol=1e-9)
    assert [(a.name, a.element.symbol) for a in built.topology.atoms()] == [
        a[2:] for a in toy.atoms
    ]


def test_waters_that_share_a_number_stay_apart(tmp_path):
    toy = VALINE.wet(3)
    toy = replace(toy, atoms=[atom._replace(number=min(atom.number, 4)) for atom in toy.atoms])
    topology = read(tmp_path, toy.structure("pdb", toy.a)).topology
    assert [len(residue) for residue in topology.residues()] == [6, 16, 6, 3, 3, 3]


def test_the_first_alternate_location_is_taken_and_that_is_said(tmp_path, caplog):
    lines = VALINE.structure("pdb", VALINE.a).splitlines()
    first, second = (lines[11][:16] + letter + lines[11][17:] for letter in "AB")
    lines[11:12] = [first, second[:30] + "  99.000" + second[38:]]
    np.testing.assert_allclose(read(tmp_path, "\n".join(lines)).positions, VALINE.a, atol=1e-9)
    assert "leaving out 1 alternate locations" in caplog.text


def test_a_damaged_atom_record_is_not_passed_over(tmp_path):
    with pytest.raises(CommittorError, match="a.pdb, line 2: this must begin with ATOM"):
        read(tmp_path, VALINE.structure("pdb", VALINE.a).replace("ATOM", "\x1b[32mATOM", 1))


def test_end_records_part_frames_but_not_joined_files(tmp_path):
    a, b = (VALINE.structure("pdb", x) for x in (VALINE.a, VALINE.b))
    np.testing.assert_allclose(read(tmp_path, a + b, model=2).positions, VALINE.b, atol=1e-9)
    with pytest.raises(CommittorError, match="same atoms 2 times"):
        read(tmp_path, a + b)
    joined = read(tmp_path, a + b.replace(" A   ", " B   "))
    assert len(joined.positions) == 56 and len(joined.bonds) == 2 * len(VALINE.bonds)


@pytest.mark.parametrize("name", ["par_mine.inp", "PAR_MINE.INP", "mine.PRM"])
def test_a_charmm_file_is_known_by_its_name(tmp_path, name):
    settings = VALINE.write(tmp_path, "charmm", "crd")
    expected = first_energy(build(tmp_path, settings))
    (tmp_path / "t.prm").rename(tmp_path / name)
    assert first_energy(build(tmp_path, settings, parameters=[name])) == expected
    (tmp_path / name).rename(tmp_path / "mine.inp")
    with pytest.raises(CommittorError, match="name of .*mine.inp does not say what it holds"):
        build(tmp_path, settings, parameters=["mine.inp"])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_gromacs_includes_are_found_and_cleaned(tmp_path, encoding):
    settings = VALINE.write(tmp_path, "gromacs", "gro")
    expected = first_energy(build(tmp_path, settings))
    defaults, types, molecule, rest = re.split(
        r"(?=\[ (?:atomtypes|moleculetype|system))", VALINE.gromacs()
    )
    files = {
        "t.top": '#include "mols/toy.itp"\n' + rest,
        "mols/toy.itp": '#include "my.ff/main.itp"\n' + molecule,  # from the folder of the top file
        "my.ff/main.itp": defaults + '#include "types.itp"\n',  # from its own folder
        "my.ff/types.itp": types,
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("; lengths are not in Å\n" + text, encoding, newline="\r\n")
    assert first_energy(build(tmp_path, settings)) == expected
    (tmp_path / "my.ff/types.itp").write_text("[ atomtypes ]\nC 6\n")
    with pytest.raises(CommittorError, match=r"my.ff/types.itp, line 2: Too few fields"):
        build(tmp_path, settings)


def test_gromacs_sections_that_openmm_passes_over_are_named(tmp_path, caplog):
    settings, text = VALINE.write(tmp_path, "gromacs", "gro"), VALINE.gromacs()
    restraint = "[ position_restraints ]\n1 1 9 9 9\n[ system ]"
    (tmp_path / "t.top").write_text(text.replace("[ system ]", restraint))
    build(tmp_path, settings)
    assert "leaves out the [ position_restraints ]" in caplog.text
    (tmp_path / "t.top").write_text(text + "[ intermolecular_interactions ]\n[ bonds ]\n")
    with pytest.raises(CommittorError, match=r"cannot apply \[ intermolecular_interactions"):
        build(tmp_path, settings)


def test_force_field_includes_are_found_and_cleaned(tmp_path):
    settings = VALINE.write(tmp_path, "forcefield")
    expected = first_energy(build(tmp_path, settings))
    (tmp_path / "ff").mkdir()
    (tmp_path / "ff/part.xml").write_text("<!-- Å -->" + VALINE.forcefield(), "cp1252")
    (tmp_path / "ff/all.xml").write_text(
        '<ForceField><Include file="part.xml"/></ForceField>', "utf-16"
    )
    assert (
        first_energy(build(tmp_path, settings, forcefield=["ff/all.xml", "ff/part.xml"]))
        == expected
    )


def test_what_openmm_warns_of_is_logged(tmp_path, caplog):
    settings = VALINE.write(tmp_path, "forcefield")
    script = "<Script>import warnings; warnings.warn('made for 298 K')</Script></ForceField>"
    (tmp_path / "t.xml").write_text(VALINE.forcefield().replace("</ForceField>", script))
    build(tmp_path, settings)
    assert "t.xml: made for 298 K" in caplog.text
