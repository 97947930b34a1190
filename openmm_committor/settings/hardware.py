"""The section `platform`: what runs the dynamics."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from .fields import Count, Lower, OneOrMany, Section, Whole, suggest

PLATFORMS = ("Reference", "CPU", "CUDA", "HIP", "OpenCL")


def _platform(name: str) -> str:
    for known in PLATFORMS:
        if known.lower() == name.lower():
            return known
    raise ValueError(f"unknown platform {name!r}. {suggest(name, PLATFORMS)}")


class PlatformSettings(Section):
    name: Annotated[str, AfterValidator(_platform)] | None = None
    precision: Annotated[Literal["single", "mixed", "double"], Lower] | None = None
    force: Annotated[Literal["auto", "compiled", "torch", "torchforce"], Lower] = "auto"
    threads: Count | None = None
    devices: Annotated[tuple[Whole, ...], OneOrMany, Field(min_length=1)] | None = None
