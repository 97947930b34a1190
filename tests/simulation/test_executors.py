"""Every executor numbers its workers, and recalls a long piece as soon as it is asked to stop."""

import math
import os
import threading
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from openmm_committor.simulation import spool, toys
from openmm_committor.simulation.assignment import Assignment, current_assignment
from openmm_committor.simulation.executors import DaskExecutor, Executor, LocalExecutor
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.walker import Parcel, Task, advance, advance_in_parts
from openmm_committor.storage.trajectory import Frames


@pytest.fixture
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "processes": False, "protocol": "tcp://"}
    options |= {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=3, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.mark.parametrize("kind", ["here", "local", "dask"])
def test_a_stop_recalls_a_piece_with_the_steps_that_it_has_made(kind, request):
    if kind == "dask":
        executor = DaskExecutor(request.getfixturevalue("cluster").scheduler_address)
    else:
        executor = LocalExecutor(1) if kind == "local" else Executor()
    job, start, _ = toys.cold_gas(Hardware("Reference", "compiled"))
    parcel, stop = Parcel.of(job), threading.Event()

    def walk(until, stop):
        [(state, _)] = executor.map(advance, [Task(parcel, start, until, math.inf)], stop)
        return state

    with closing(executor):
        walk(1, stop)
        threading.Timer(0.2, stop.set).start()
        recalled = walk(200_000, stop)
        assert 0 < recalled.step < 200_000
        again = walk(recalled.step + 1000, threading.Event())  # the next call is not recalled
        assert again.step == recalled.step + 1000


def test_dask_workers_on_one_computer_get_slots_of_their_own_and_keep_them(cluster):
    def slot(_):
        return current_assignment().slot

    with closing(DaskExecutor(cluster.scheduler_address)) as executor:
        assert sorted(executor.map(slot, range(3), threading.Event())) == [0, 1, 2]
        before = dict(executor._slots)
        executor._client.retire_workers([min(before)])
        cluster.scale(4)
        executor._client.wait_for_workers(3)
        assert sorted(executor.map(slot, range(3), threading.Event())) == [0, 1, 2]
        assert all(executor._slots[worker] == before[worker] for worker in sorted(before)[1:])


@pytest.mark.parametrize("writable", [True, False])
def test_large_arrays_travel_through_files_that_do_not_stay(tmp_path, writable):
    large = np.random.default_rng(0).normal(size=(100_000, 3))
    value = {"c": large, "fortran": large.T, "strided": large[::2], "small": np.arange(3)}
    parts = spool.spool(value, tmp_path if writable else tmp_path / "absent")
    assert any(isinstance(part, Path) for part in parts) == writable
    received = spool.unspool(parts)
    np.testing.assert_equal(received, value)
    assert all(array.flags.writeable for array in received.values()) and not os.listdir(tmp_path)


def test_frames_that_are_sent_ahead_arrive_whole_and_in_order(tmp_path):
    job, start, _ = toys.cold_gas(Hardware("Reference", "compiled"))
    task = Task(Parcel.of(replace(job, interval=1)), start, 450, math.inf)
    worker = Assignment(send_ahead=lambda part: spool.SpooledAhead(part, tmp_path))
    parts = spool.unspool(spool.spool(worker.run(advance_in_parts, task), tmp_path))[1]
    assert len(parts) > 2 and not os.listdir(tmp_path)
    frames, (end, expected) = Frames.join(parts), advance(task)
    np.testing.assert_allclose(frames.time, job.timestep * np.arange(1, 451))
    np.testing.assert_array_equal(frames.positions, expected.positions)
    np.testing.assert_array_equal(frames.positions[-1], end.positions.astype(np.float32))
