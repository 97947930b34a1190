"""The devices of a GPU platform: which of them work, and which one a worker takes."""

from collections.abc import Sequence
from functools import cache

import openmm

Properties = dict[str, str]

_DRIVER = "OpenCLPlatformIndex"


def properties_of(context: openmm.Context) -> Properties:
    platform = context.getPlatform()
    return {key: platform.getPropertyValue(context, key) for key in platform.getPropertyNames()}


def is_processor(device: Properties) -> bool:
    """OpenCL also offers the CPU as a device."""
    return any(word in device["DeviceName"].lower() for word in ("cpu", "pthread"))


@cache
def best_device(name: str) -> Properties:
    """The device that OpenMM prefers. Raises OpenMM's own error if none works."""
    system = openmm.System()
    system.addParticle(1.0)
    platform, any_device = openmm.Platform.getPlatformByName(name), {"Precision": "single"}
    return properties_of(openmm.Context(system, openmm.VerletIntegrator(1), platform, any_device))


@cache
def listed_devices(name: str, precision: str) -> list[Properties]:
    platform = openmm.Platform.getPlatformByName(name)
    return [dict(device) for device in platform.getDevices({"Precision": precision})]


def select_device(
    name: str, precision: str, numbers: Sequence[int], slot: int | None
) -> Properties:
    """The workers of a computer take `numbers` in turn, or without them all of its GPUs."""
    chosen, offered = {"Precision": precision}, [str(number) for number in numbers]
    if not offered and slot is not None:
        offered = [device["DeviceIndex"] for device in _gpus(name, precision)]
    if name == "OpenCL":
        # Each driver numbers its own devices, so OpenMM refuses a number without a driver. Left to
        # itself, it would also go from a GPU that lacks this precision to a CPU that has it.
        chosen[_DRIVER] = best_device(name)[_DRIVER]
        offered = offered or [best_device(name)["DeviceIndex"]]
    if offered:
        chosen["DeviceIndex"] = offered[(slot or 0) % len(offered)]
    return chosen


def _gpus(name: str, precision: str) -> list[Properties]:
    devices = listed_devices(name, precision)
    if name != "OpenCL":
        return devices
    driver = best_device(name)[_DRIVER]
    return [device for device in devices if device[_DRIVER] == driver and not is_processor(device)]
