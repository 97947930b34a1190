"""Choosing a device, its precision and its threads, and checkpoints that come from another."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmm
import pytest
from helpers import ROOT

from openmm_committor import CommittorError, machine
from openmm_committor.settings.hardware import PlatformSettings
from openmm_committor.simulation import devices, platforms, toys
from openmm_committor.simulation.platforms import Hardware, choose_hardware
from openmm_committor.simulation.walker import Parcel, Task, advance
from openmm_committor.storage.checkpoint import Checkpoint

OPENCL = Hardware("OpenCL", "compiled", "mixed", devices=(0,))


def gas_after(hardware, state=None):
    job, start, _ = toys.cold_gas(hardware)
    state = state or start
    return advance(Task(Parcel.of(job), state, state.step + 10))[0]


def takes_its_checkpoint(hardware, state):
    """With its checkpoint a walker keeps its random numbers, and without it gets new ones."""
    given, bare = (gas_after(hardware, s) for s in (state, replace(state, checkpoint=b"")))
    return not np.array_equal(given.velocities, bare.velocities)


@pytest.mark.opencl
def test_a_checkpoint_is_loaded_only_on_the_device_that_wrote_it(tmp_path):
    """The other process has more compute units under the same name, and two OpenCL drivers."""
    installed = Path("/etc/OpenCL/vendors/pocl.icd")
    if not installed.exists():
        pytest.skip("only pocl can pose as another device")
    for name in ("first.icd", "second.icd"):
        shutil.copy(installed, tmp_path / name)
    other = {"POCL_MAX_PTHREAD_COUNT": str(os.cpu_count() + 3), "OCL_ICD_VENDORS": str(tmp_path)}
    other["PYTHONPATH"] = os.pathsep.join(map(str, [ROOT, ROOT / "tests", Path(__file__).parent]))
    here = gas_after(OPENCL)
    Checkpoint({"A0": here}).save(tmp_path / "here.npz")
    code = """if True:
        from test_devices import *
        assert not takes_its_checkpoint(OPENCL, Checkpoint.load(Path("here.npz")).walkers["A0"])
        Checkpoint({"A0": gas_after(OPENCL)}).save(Path("there.npz"))
    """
    subprocess.run([sys.executable, "-c", code], env=os.environ | other, cwd=tmp_path, check=True)
    there = Checkpoint.load(tmp_path / "there.npz").walkers["A0"]
    assert len(there.checkpoint) != len(here.checkpoint)
    assert takes_its_checkpoint(OPENCL, here) and not takes_its_checkpoint(OPENCL, there)
    format_1 = f"OpenCL mixed None {openmm.__version__} {os.uname().machine}"
    assert not takes_its_checkpoint(OPENCL, replace(here, signature=format_1))


def test_cpu_threads_follow_the_allocation_and_a_checkpoint_fits_only_as_many(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setattr(machine, "_USERS_THREADS", 0)
    monkeypatch.setenv("OPENMM_CPU_THREADS", "")  # so that it is put back
    cpu, states = Hardware("CPU", "compiled", "mixed"), {}
    for cores in ("3", "2"):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", cores)
        parcel = Parcel.of(toys.cold_gas(cpu)[0])
        parcel.forget()
        states[cores] = gas_after(cpu)
        assert devices.properties_of(parcel.engine().context)["Threads"] == cores
        assert os.environ["OPENMM_CPU_THREADS"] == cores
    assert takes_its_checkpoint(cpu, states["2"]) and not takes_its_checkpoint(cpu, states["3"])
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "12")
    assert choose_hardware(PlatformSettings(name="CPU"), 1000, True, workers=4).threads == 3


@pytest.fixture
def drivers(monkeypatch):
    """OpenCL with a CPU under one driver, and two GPUs without double precision under another."""
    names = [("0", "0", "cpu-haswell"), ("1", "0", "Small GPU"), ("1", "1", "Large GPU")]
    keys = "OpenCLPlatformIndex", "DeviceIndex", "DeviceName"
    listed = [dict(zip(keys, each, strict=True)) for each in names]

    def context(system, integrator, platform, properties):
        if "DeviceIndex" in properties and "OpenCLPlatformIndex" not in properties:
            raise openmm.OpenMMException("Specified DeviceIndex but not OpenCLPlatformIndex")
        if int(properties.get("DeviceIndex", 0)) > 1:
            raise openmm.OpenMMException("Illegal value for DeviceIndex")
        if properties.get("OpenCLPlatformIndex") == "1" and properties["Precision"] != "single":
            raise openmm.OpenMMException("No compatible OpenCL platform is available")
        return properties

    monkeypatch.setattr(openmm, "Context", context)
    monkeypatch.setattr(openmm.Platform, "getPlatformByName", lambda name: None)
    monkeypatch.setattr(platforms, "available_platforms", lambda: ["Reference", "CPU", "OpenCL"])
    monkeypatch.setattr(devices, "listed_devices", lambda name, precision: listed)
    for module in (devices, platforms):
        monkeypatch.setattr(module, "best_device", lambda name: listed[2])


def test_a_gpu_without_double_precision_runs_in_single_unless_told(drivers, caplog):
    hardware = choose_hardware(PlatformSettings(), 1000, True)
    assert (hardware.name, hardware.precision) == ("OpenCL", "single")
    assert "Using single precision" in caplog.text
    with pytest.raises(CommittorError, match="platform.precision: single would .*No compatible"):
        choose_hardware(PlatformSettings(precision="mixed"), 1000, True)


def test_workers_take_the_gpus_of_the_best_driver_in_turn(drivers):
    def taken(hardware, slots):
        chosen = [hardware.context(None, None, slot) for slot in slots]
        return [each["OpenCLPlatformIndex"] + each["DeviceIndex"] for each in chosen]

    every = Hardware("OpenCL", "compiled", "single")
    assert taken(every, [None, 0, 1, 2]) == ["11", "10", "11", "10"]
    assert taken(replace(every, devices=(1, 0)), [None, 0, 1, 2]) == ["11", "11", "10", "11"]


def test_a_device_that_fails_is_reported_with_the_reason_of_openmm(drivers, monkeypatch, caplog):
    with pytest.raises(CommittorError, match="platform.devices: .* device 5 .*Illegal value"):
        choose_hardware(PlatformSettings(devices=(0, 5), precision="single"), 1000, True)

    def broken(name):
        raise openmm.OpenMMException("the driver is too old")

    for module in (devices, platforms):
        monkeypatch.setattr(module, "best_device", broken)
    assert choose_hardware(PlatformSettings(), 1000, True).name == "CPU"
    assert "the driver is too old" in caplog.text
    with pytest.raises(CommittorError, match="platform.name: .*the driver is too old"):
        choose_hardware(PlatformSettings(name="OpenCL"), 1000, True)
    failures = ["Error loading library /lib/libOpenMMCUDA.so: libcuda.so.1 is missing"]
    monkeypatch.setattr(openmm.Platform, "getPluginLoadFailures", lambda: failures)
    with pytest.raises(CommittorError, match="not available.*libcuda.so.1 is missing"):
        choose_hardware(PlatformSettings(name="CUDA"), 1000, True)


@pytest.mark.opencl
def test_opes_sees_the_same_variable_on_a_gpu_without_a_download():
    """Between frames it takes the atoms that the force saw one step earlier."""
    job, walkers = toys.dimer(OPENCL, 1)
    parcels = [Parcel.of(replace(job, interval=interval)) for interval in (0, 1)]
    spared, downloaded = (advance(Task(p, walkers["A0"], 1000, np.inf, True))[0] for p in parcels)
    assert spared.opes["statistics"][0] == 50 and spared.deposits.shape == (1, 5)
    np.testing.assert_allclose(spared.opes["statistics"], downloaded.opes["statistics"], rtol=0.2)
    np.testing.assert_allclose(spared.deposits, downloaded.deposits, rtol=0.2)
