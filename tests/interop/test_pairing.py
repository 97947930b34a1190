"""Each frame meets its own bias, and each column has its own name."""

import mdtraj
import numpy as np
import pytest
from helpers import TINY, WELL, merged, write_yaml
from openmm import app

from openmm_committor import CommittorError, run
from openmm_committor.inputs.prepare import prepare
from openmm_committor.interop.colvar import read_colvar, write_colvar
from openmm_committor.interop.plumed import export
from openmm_committor.interop.recordings import read_recording
from openmm_committor.settings.root import load_source

PATH = np.random.default_rng(0).normal(size=(2601, 3)).round(3)  # a position for each unit of time
FRAMES = np.arange(10, 2501, 10)


def bias_of(folder, suffix, frames, rows, interval=None, columns=False):
    """The bias that each frame is given. That of a row is its time."""
    sampling = {"frame_interval": interval} if interval else {}
    problem = prepare(load_source(write_yaml(folder / "in.yaml", merged(WELL, sampling=sampling))))
    if suffix == "openmm.dcd":
        with (folder / suffix).open("wb") as file:
            writer = app.DCDFile(file, problem.topology.to_openmm(), 0.01, 1000, 1000)
            for x in PATH[frames]:
                writer.writeModel(x[None])
    else:
        mdtraj.Trajectory(PATH[frames, None], problem.topology, frames).save(str(folder / suffix))
    table = np.column_stack([rows, rows, PATH[rows, :2]])[:, : 4 if columns else 2]
    write_colvar(folder / "COLVAR", ["time", "bias", "d1", "d2"][: table.shape[1]], [table])
    return read_recording(problem, folder / suffix, (), ["bias"], folder / "COLVAR").bias


@pytest.mark.parametrize("name", ["t.dcd", "t.pdb"])
def test_frames_without_times_need_their_interval(tmp_path, name):
    rows = np.arange(1, 2501)
    with pytest.raises(CommittorError, match="has no times.*sampling.frame_interval"):
        bias_of(tmp_path, name, FRAMES, rows)
    np.testing.assert_array_equal(bias_of(tmp_path, name, FRAMES, rows, 10), FRAMES)
    np.testing.assert_array_equal(bias_of(tmp_path, name, FRAMES - 10, rows - 1, 10), FRAMES - 10)
    np.testing.assert_array_equal(bias_of(tmp_path, name, FRAMES, FRAMES), FRAMES)
    for wrong, these in ((5, rows), (10, rows[:250]), (10, np.arange(2501))):
        with pytest.raises(CommittorError, match="has 250 frames, but .* rows at multiples of"):
            bias_of(tmp_path, name, FRAMES, these, wrong)


def test_the_row_at_time_zero_has_no_frame_in_openmms_dcd(tmp_path):
    np.testing.assert_array_equal(
        bias_of(tmp_path, "openmm.dcd", FRAMES, np.arange(2501), 10), FRAMES
    )
    with pytest.raises(CommittorError, match="has no times"):
        bias_of(tmp_path, "openmm.dcd", FRAMES, FRAMES - 10)


def test_descriptors_among_the_columns_settle_where_the_frames_start(tmp_path):
    found = bias_of(tmp_path, "t.dcd", FRAMES - 7, np.arange(2601), 10, columns=True)
    np.testing.assert_array_equal(found, FRAMES - 7)


@pytest.mark.parametrize("name", ["t.xtc", "t.h5"])
def test_frames_with_times_are_matched_by_them(tmp_path, name):
    np.testing.assert_array_equal(bias_of(tmp_path, name, FRAMES, np.arange(2601)), FRAMES)
    for rows in (FRAMES - 10, np.arange(1, 251)):
        with pytest.raises(CommittorError, match="has no row for the frame"):
            bias_of(tmp_path, name, FRAMES, rows)


def test_a_repeated_column_is_refused(tmp_path):
    (tmp_path / "COLVAR").write_text("#! FIELDS time d1 d2 d1\n0 1 2 3\n")
    with pytest.raises(CommittorError, match="line 1: two columns are named d1"):
        read_colvar(tmp_path / "COLVAR")


def test_a_broken_last_line_is_left_out_with_a_warning(tmp_path, caplog):
    (tmp_path / "COLVAR").write_text("#! FIELDS time d1\n0 1\n1\n")
    assert read_colvar(tmp_path / "COLVAR")["d1"].tolist() == [1]
    assert "line 3: there are 1 values for 2 fields" in caplog.text


def test_a_variable_never_takes_the_name_of_another_column(tmp_path, no_report):
    variables = {name: {"type": "coordinates", "axes": ["y"]} for name in ("d1", "time", "height")}
    settings = merged(
        TINY, variables=variables, convergence={"min_iterations": 1, "max_iterations": 1}
    )
    result = run(write_yaml(tmp_path / "in.yaml", settings), tmp_path / "run", quiet=True)
    export(result, tmp_path / "out")
    table = read_colvar(tmp_path / "out" / "iteration_00_A0.COLVAR")
    for name in ("variable.d1", "variable.time", "height"):
        np.testing.assert_array_equal(table[name], table["d2"])
    assert (np.diff(table["time"]) > 0).all() and table["d1"].mean() < -0.5
