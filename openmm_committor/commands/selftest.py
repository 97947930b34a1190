"""`selftest`: whether this computer's platform gives the right answers."""

import platform
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.metadata import version

import openmm

from .. import __version__
from ..bias.carriers import carrier_problems
from ..display import Display
from ..errors import CommittorError
from ..machine import usable_cores
from ..settings.hardware import PlatformSettings
from ..settings.root import parse_section
from ..settings.units import Scales
from ..simulation import proofs
from ..simulation.devices import properties_of
from ..simulation.platforms import SMALL_SYSTEM, Hardware, available_platforms, choose_hardware


def _describe_computer() -> list[str]:
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "numpy"))
    return [
        f"openmm-committor {__version__}, OpenMM {openmm.__version__}, {packages}",
        f"Python {platform.python_version()} on {platform.platform()}, {usable_cores()} cores",
        f"Platforms: {', '.join(available_platforms())}",
    ]


def _describe_device(hardware: Hardware) -> str:
    system = openmm.System()
    system.addParticle(1.0)
    properties = properties_of(hardware.context(system, openmm.VerletIntegrator(0.001)))
    wanted = ("DeviceName", "DeviceIndex", "OpenCLPlatformName", "Threads")
    details = [f"{key} {properties[key]}" for key in wanted if key in properties]
    return ", ".join([f"Testing {hardware.name} in {hardware.precision} precision", *details])


def main(arguments: Namespace) -> None:
    display, began = Display(), time.monotonic()
    given = {"name": arguments.platform, "precision": arguments.precision}
    settings = parse_section(
        PlatformSettings, given | {"devices": arguments.device}, Scales(), "platform"
    )
    display.say(*_describe_computer())
    with display.showing_log():
        hardware = choose_hardware(settings, SMALL_SYSTEM + 1, compilable=True)
    display.say(_describe_device(hardware))

    checks: list[tuple[str, Callable[[Hardware], list[proofs.Finding]], Hardware]] = []
    for carrier, problem in carrier_problems(hardware.name, compilable=True).items():
        if problem:
            display.say(f"absent  {carrier}: {problem}")
        else:
            total = partial(proofs.check_total_force, stride=arguments.stride)
            where = replace(hardware, carrier=carrier)
            checks += [(carrier, proofs.check_forces, where), (carrier, total, where)]
    checks += [
        ("resuming", proofs.check_resuming, hardware),
        ("temperature", proofs.check_thermostat, hardware),
        ("free energy", proofs.check_free_energy, hardware),
    ]
    failed = []
    for name, check, where in checks:  # each is shown at once, in case a driver crashes the next
        try:
            findings = check(where)
        except (CommittorError, openmm.OpenMMException) as error:
            display.say(f"FAILED  {name}: {error}")
            failed.append(name)
            continue
        for found in findings:
            display.say(
                f"{'ok' if found.passed else 'FAILED':8}{found.what:36}off by {found.deviation:<8.2g}"
                f"limit {found.limit:<8.2g}{found.note}".rstrip()
            )
        failed += [] if all(found.passed for found in findings) else [name]
    if failed:
        raise CommittorError(
            f"{hardware.name} failed the test of: {', '.join(dict.fromkeys(failed))}. Do not "
            "trust its results, and put the lines above into a bug report"
        )
    display.say(f"{hardware.name} passed, in {time.monotonic() - began:.0f} s.")
