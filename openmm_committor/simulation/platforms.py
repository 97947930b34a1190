"""Choosing an OpenMM platform, and creating contexts on it."""

import logging
from dataclasses import dataclass, replace

import openmm

from ..bias.carriers import choose_carrier
from ..errors import CommittorError, SettingError
from ..machine import limit_openmm, threads_each
from ..settings.hardware import PlatformSettings
from .devices import best_device, is_processor, select_device

log = logging.getLogger(__name__)

GPUS = ("CUDA", "HIP", "OpenCL")
# Below this, the other platforms spend more on starting a step than Reference does on all of it.
SMALL_SYSTEM = 120


@dataclass(frozen=True)
class Hardware:
    """What is left open here is settled on the computer that makes the context."""

    name: str
    carrier: str
    precision: str = "double"
    threads: int | None = None
    devices: tuple[int, ...] = ()

    def context(
        self, system: openmm.System, integrator: openmm.Integrator, slot: int | None = None
    ) -> openmm.Context:
        """`slot` numbers the workers of a computer, which take its devices in turn."""
        try:
            platform = openmm.Platform.getPlatformByName(self.name)
            return openmm.Context(system, integrator, platform, self._properties(slot))
        except openmm.OpenMMException as error:
            raise CommittorError(
                f"the {self.name} platform cannot run this system: {error}"
            ) from error

    def _properties(self, slot: int | None) -> dict[str, str]:
        if self.name == "Reference":
            return {}
        threads = limit_openmm(self.threads)  # the GPU platforms keep a pool of threads too
        if self.name in GPUS:
            return select_device(self.name, self.precision, self.devices, slot)
        return {"Threads": str(threads)}


def available_platforms() -> list[str]:
    return [
        openmm.Platform.getPlatform(i).getName() for i in range(openmm.Platform.getNumPlatforms())
    ]


def _fastest(atoms: int) -> str:
    if atoms <= SMALL_SYSTEM:
        return "Reference"
    for name in GPUS:
        try:
            if name in available_platforms() and not is_processor(best_device(name)):
                return name
        except openmm.OpenMMException as error:
            log.warning("Not using %s, which has no working device. OpenMM says: %s", name, error)
    return "CPU" if "CPU" in available_platforms() else "Reference"


def _why_absent(name: str) -> str:
    extra = {
        "CUDA": " (the extra `[cuda]`)",
        "HIP": " (pip install 'openmm[hip6]')",
    }
    failures = [f for f in openmm.Platform.getPluginLoadFailures() if f"OpenMM{name}." in f]
    return (
        f"the {name} platform is not available. Install its driver and plugin"
        f"{extra.get(name, '')}, or choose from: {', '.join(available_platforms())}"
        + "".join(f". OpenMM says: {failure}" for failure in failures[:1])
    )


def _fault(hardware: Hardware) -> str | None:
    """Why one of the devices does not work, or None if all do."""
    system = openmm.System()
    system.addParticle(1.0)
    singly: list[tuple[int, ...]] = [(number,) for number in hardware.devices]
    for device in singly or [()]:
        try:
            replace(hardware, devices=device).context(system, openmm.VerletIntegrator(0.001))
        except CommittorError as error:
            which = " ".join(["device", *map(str, device)])
            return (
                f"{hardware.name} has no working {which} in {hardware.precision} precision. "
                f"OpenMM says: {error.__cause__}"
            )
    return None


def _tried(hardware: Hardware, precision_given: bool) -> Hardware:
    """`hardware` if its devices work. Those without double precision get single, unless told."""
    if not (fault := _fault(hardware)):
        return hardware
    single = replace(hardware, precision="single")
    if _fault(single):
        raise SettingError("platform.devices" if hardware.devices else "platform.name", fault)
    if precision_given:
        raise SettingError("platform.precision", f"single would work, but {fault}")
    log.warning("Using single precision, since %s", fault)
    return single


def choose_hardware(
    settings: PlatformSettings, atoms: int, compilable: bool, workers: int = 1, remote: bool = False
) -> Hardware:
    """With `remote`, a named platform need exist only on the workers."""
    name = settings.name or _fastest(atoms)
    if name not in available_platforms() and not remote:
        raise SettingError("platform.name", _why_absent(name))
    own = {"Reference": "double", "CPU": "mixed"}.get(name)
    if own and settings.precision not in (None, own):
        raise SettingError(
            "platform.precision", f"the {name} platform always works in {own} precision"
        )
    for key, applies in (("threads", name == "CPU"), ("devices", name in GPUS)):
        if getattr(settings, key) and not applies:
            raise SettingError(f"platform.{key}", f"this has no effect on the {name} platform")
    threads = settings.threads
    if name != "Reference" and threads is None and workers > 1:
        threads = threads_each(workers)
    try:
        known = remote and settings.force == "torchforce" and name == "CUDA"
        carrier = "torchforce" if known else choose_carrier(settings.force, name, compilable)
    except CommittorError as error:
        raise SettingError("platform.force", str(error)) from None
    precision = own or settings.precision or "mixed"
    hardware = Hardware(name, carrier, precision, threads, settings.devices or ())
    return _tried(hardware, bool(settings.precision)) if name in GPUS and not remote else hardware
