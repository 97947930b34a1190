"""YAML as people write it gives the same settings, or a short message with file, line and cause."""

import pytest
from helpers import SYSTEMS
from hypothesis import given, settings
from hypothesis import strategies as st

from openmm_committor import CommittorError
from openmm_committor.settings import document, units
from openmm_committor.settings.root import load_source, validate

CLEAN = """\
system:
  forcefield: [amber99sb.xml]
  temperature: 300 K
  friction: 0.001 /ps
states:
  A: {structure: a.pdb}
  B: {structure: b.pdb}
descriptors:
  - {type: coordination, sites: [1], neighbors: water, r0: 0.3 nm, cutoff: 0.8 nm}
bias:
  opes: {barrier: 41.84 kJ/mol}
sampling:
  time: 2 ns
"""
SURFACE = (
    'system:\n  potential: "{}"\nstates:\n  A: {{position: [-1, 0]}}\n  B: {{position: [1, 0]}}\n'
)


def read(tmp_path, text, encoding="utf-8", overrides=()):
    (tmp_path / "in.yaml").write_bytes(text.encode(encoding))
    return load_source(tmp_path / "in.yaml", overrides).settings


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_do_not_matter(tmp_path, encoding, newline):
    text = CLEAN.replace("0.3 nm", "3 Å").replace("\n", newline)
    assert read(tmp_path, text, encoding) == read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("clean", "written"),
    [
        *(("300 K", t) for t in ("300K", "300 kelvin", "300", "3e2 K", "'300 Kelvin'", "300\xa0K")),
        *(
            ("0.001 /ps", t)
            for t in ("1e-3/ps", "1e-3 ps^-1", "1 1/ns", "1 ns⁻¹", "1 per nanosecond")
        ),
        *(
            ("41.84 kJ/mol", t)
            for t in ("10 kcal/mol", "10kcal mol-1", "41.84 kilojoules_per_mole")
        ),
        *(("0.3 nm", t) for t in ("3 Å", "3Å", "3 \u212b", "3 angstroms", "3 A", "300 pm")),
        *(("2 ns", t) for t in ("2000 ps", "0.002 µs", "0.002 us", "1e6 steps", "1_000_000 steps")),
        ("[amber99sb.xml]", "amber99sb.xml"),
        ("sampling:", "training:\nsampling:"),
    ],
)
def test_other_spellings_mean_the_same(tmp_path, clean, written):
    assert read(tmp_path, CLEAN.replace(clean, written)) == read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("clean", "written", "line", "cause"),
    [
        ("  friction:", "  temperature: 310 K\n  friction:", 4, "duplicate key, first on line 3"),
        ("temperature", "temprature", 3, "Did you mean temperature"),
        ("sampling", "Sampling", 12, "Did you mean sampling"),
        ("type: coordination", "type: cordination", 9, "Did you mean coordination"),
        ("r0:", "ro:", 9, "descriptors.0.ro: unknown key"),
        ("2 ns", "2 nm", 13, "is a length, but this must be a time"),
        ("2 ns", "2", 13, "needs a unit"),
        ("2 ns", "2,5 ns", 13, "has a comma"),
        ("41.84", "41,84", 11, "decimal comma"),
        ("41.84", "2", 11, "must be above kT"),
        ("2 ns", "-2 ns", 13, "greater than 0"),
        ("2 ns", "nan ns", 13, "not a number"),
        ("300 K", "27 C", 3, "unknown unit"),
        ("  temperature: 300 K\n", "", 1, "system.temperature: this key is missing"),
        ("  friction:", "  mass: 2 amu\n  friction:", 4, "no effect"),
        ("{structure: a.pdb}", "{position: [0, 0]}", 6, "takes a `structure`"),
        ("  time", "\ttime", 13, "not valid YAML"),
        ("2 ns", "!!python/object/apply:os.getcwd []", 13, "tags"),
        ("sampling:", "training: {learning_rate: 0.1}\nsampling:", 12, "no effect"),
        ("sampling:", "platform: {name: CUDAA}\nsampling:", 12, "Did you mean CUDA"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, clean, written, line, cause):
    with pytest.raises(CommittorError) as caught:
        read(tmp_path, CLEAN.replace(clean, written))
    message = str(caught.value)
    assert f"in.yaml, line {line}: " in message and cause in message and "\n" not in message


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("k*x^2", "unknown variable 'k'"),
        ("x^2 + z", "unknown variable 'z'"),
        ("x**2", "with \\^"),
        ("0,5*x", "decimal comma"),
        ("ln(x)", "unknown function"),
        ("(x", "parentheses"),
        ("x² + y", "cannot hold '²'"),
    ],
)
def test_a_faulty_expression_is_explained(tmp_path, expression, cause):
    with pytest.raises(CommittorError, match=f"line 2: system.potential: .*{cause}"):
        read(tmp_path, SURFACE.format(expression))


def test_an_expression_pasted_from_a_paper_means_the_same(tmp_path):
    assert read(tmp_path, SURFACE.format("2·(x^2 − 1)^2 – y")) == read(
        tmp_path, SURFACE.format("2*(x^2 - 1)^2 - y")
    )


def test_an_expression_may_define_its_own_names(tmp_path):
    assert read(
        tmp_path, SURFACE.format("k*max(r, 1e-3); k = 2.5E+0; r = x^2 + y^2")
    ).system.reduced


def test_a_legacy_code_page_is_refused_only_where_it_matters(tmp_path):
    assert read(tmp_path, "# café\n" + CLEAN, "cp1252") == read(tmp_path, CLEAN)
    with pytest.raises(CommittorError, match="line 9: .*save the file as UTF-8"):
        read(tmp_path, CLEAN.replace("0.3 nm", "3 Å"), "cp1252")


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [{f'*a{i - 1}, ' * 9}]\n" for i in range(1, 12))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        pytest.param("#" * 3_000_000, "larger than the limit", id="size"),
        pytest.param("a: " + "[" * 5000 + "]" * 5000, "nesting", id="depth"),
        pytest.param(BOMB, "aliases expanded", id="expansion"),
        pytest.param("a: &a 1\nb: [" + "*a, " * 300 + "]", "more aliases", id="aliases"),
        pytest.param("a: &a [*a]", "no anchor", id="loop"),
        pytest.param(
            CLEAN.replace(
                "  - {type",
                "  - {type: distances, pairs: [" + "[0, 1], " * 10_001 + "]}\n  - {type",
            ),
            "10000",
            id="descriptors",
        ),
    ],
)
def test_input_past_a_limit_is_refused(tmp_path, text, cause):
    with pytest.raises(CommittorError, match=cause):
        read(tmp_path, text)


def test_overrides_reach_any_key_and_are_blamed_for_their_faults(tmp_path):
    settings = read(tmp_path, CLEAN, overrides=["training.hidden=[4, 5]", "descriptors.0.n=2"])
    assert (settings.training.hidden, settings.descriptors[0].n) == ((4, 5), 2)
    with pytest.raises(
        CommittorError, match="--set sampling.tme=1 ns: sampling.tme: .*Did you mean time"
    ):
        read(tmp_path, CLEAN, overrides=["sampling.tme=1 ns"])


@pytest.mark.parametrize("path", sorted(SYSTEMS.glob("*.yaml")), ids=lambda path: path.stem)
def test_bundled_settings_survive_being_written_back(path):
    settings = load_source(path.name).settings
    assert validate(document.parse(settings.as_yaml(), "copy")) == settings


@given(st.floats(1e-9, 1e9), st.sampled_from(["{!r} ns", "{:e}ns", " {:.12g}  nanoseconds "]))
def test_any_number_is_read_with_its_unit(value, form):
    assert units.convert(form.format(value), {"ps": 1}, units.Scales()) == pytest.approx(
        1000 * value, rel=1e-6
    )


@given(
    st.integers(0, len(CLEAN)), st.integers(0, 12), st.text("[]{}:,-&*!#'\"\n 0.eÅ²/^", max_size=6)
)
@settings(max_examples=400)
def test_no_edit_gives_anything_but_settings_or_a_message(tmp_path, at, cut, inserted):
    try:
        assert read(tmp_path, CLEAN[:at] + inserted + CLEAN[at + cut :]).system.kt > 0
    except CommittorError as error:
        assert "in.yaml" in str(error)


def test_a_path_starts_at_the_yaml_file_unless_it_was_typed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (beside := tmp_path / "inputs").mkdir()
    (beside / "in.yaml").write_text(CLEAN, "utf-8")
    for folder in (tmp_path, beside):
        (folder / "a.pdb").touch()
    assert load_source(beside / "in.yaml").files.find("a.pdb") == beside / "a.pdb"
    typed = load_source(beside / "in.yaml", ["states.A={structure: a.pdb}"])
    assert typed.files.find("a.pdb") == tmp_path / "a.pdb"
