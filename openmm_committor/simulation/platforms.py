"""Choosing an OpenMM platform, and creating contexts on it."""

from dataclasses import dataclass

import openmm

from ..bias.carriers import choose_carrier
from ..errors import CommittorError, SettingError
from ..machine import usable_cores
from ..settings.hardware import PlatformSettings

GPUS = ("CUDA", "HIP", "OpenCL")
# Below this, the other platforms spend more on starting a step than Reference does on all of it.
SMALL_SYSTEM = 120
_MOST_DEVICES = 16


@dataclass(frozen=True)
class Hardware:
    name: str
    carrier: str
    precision: str = "double"
    threads: int | None = None
    devices: tuple[int, ...] = ()

    def context(
        self, system: openmm.System, integrator: openmm.Integrator, slot: int = 0
    ) -> openmm.Context:
        """`slot` numbers the local workers, which take the devices in turn."""
        properties = {}
        if self.name in GPUS:
            properties["Precision"] = self.precision
            if self.devices:
                properties["DeviceIndex"] = str(self.devices[slot % len(self.devices)])
        if self.threads:
            properties["Threads"] = str(self.threads)
        try:
            platform = openmm.Platform.getPlatformByName(self.name)
            return openmm.Context(system, integrator, platform, properties)
        except openmm.OpenMMException as error:
            raise CommittorError(
                f"the {self.name} platform cannot run this system: {error}"
            ) from error


def available_platforms() -> list[str]:
    return [
        openmm.Platform.getPlatform(i).getName() for i in range(openmm.Platform.getNumPlatforms())
    ]


def _device_name(name: str, device: int, precision: str = "single") -> str | None:
    """The name of the device, or None if it does not work."""
    system = openmm.System()
    system.addParticle(1.0)
    try:
        hardware = Hardware(name, "compiled", precision, devices=(device,))
        context = hardware.context(system, openmm.VerletIntegrator(0.001))
    except CommittorError:
        return None
    return context.getPlatform().getPropertyValue(context, "DeviceName")


def _fastest(atoms: int) -> str:
    if atoms <= SMALL_SYSTEM:
        return "Reference"
    for name in GPUS:
        device = _device_name(name, 0) if name in available_platforms() else None
        if device and not any(word in device.lower() for word in ("cpu", "pthread")):
            return name
    return "CPU" if "CPU" in available_platforms() else "Reference"


def choose_hardware(
    settings: PlatformSettings, atoms: int, compilable: bool, workers: int = 1, remote: bool = False
) -> Hardware:
    """With `remote`, a named platform need exist only on the workers."""
    name = settings.name or _fastest(atoms)
    if name not in available_platforms() and not remote:
        extra = {"CUDA": " (pip install 'openmm[cuda12]')", "HIP": " (pip install 'openmm[hip6]')"}
        raise SettingError(
            "platform.name",
            f"the {name} platform is not available. Install its driver and plugin"
            f"{extra.get(name, '')}, or choose from: {', '.join(available_platforms())}",
        )
    own = {"Reference": "double", "CPU": "mixed"}.get(name)
    if own and settings.precision not in (None, own):
        raise SettingError(
            "platform.precision", f"the {name} platform always works in {own} precision"
        )
    for key, applies in (("threads", name == "CPU"), ("devices", name in GPUS)):
        if getattr(settings, key) and not applies:
            raise SettingError(f"platform.{key}", f"this has no effect on the {name} platform")
    precision, devices = own or settings.precision or "mixed", settings.devices or ()
    if name in GPUS and not remote:
        for device in devices or (0,):
            if not _device_name(name, device, precision):
                cause = f"{name} has no working device {device} in {precision} precision"
                raise SettingError("platform.devices" if devices else "platform.name", cause)
        if not devices and workers > 1:
            devices = tuple(d for d in range(min(workers, _MOST_DEVICES)) if _device_name(name, d))
    threads = settings.threads
    if name == "CPU" and threads is None and workers > 1:
        threads = max(1, usable_cores() // workers)
    try:
        known = remote and settings.force == "torchforce" and name == "CUDA"
        carrier = "torchforce" if known else choose_carrier(settings.force, name, compilable)
    except CommittorError as error:
        raise SettingError("platform.force", str(error)) from None
    return Hardware(name, carrier, precision, threads, devices)
