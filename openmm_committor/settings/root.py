"""The YAML file: reading it, validating it and writing it back."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import yaml
from pydantic import Field, TypeAdapter, ValidationError, model_validator

from ..errors import CommittorError, SettingError
from ..storage.files import FORMAT
from .atoms import (
    DESCRIPTOR_TYPES,
    DescriptorSpec,
    FrameSpec,
    Group,
    PointSpec,
    WallSpec,
)
from .bias import BiasSettings
from .bundled import bundled_folder, bundled_systems
from .document import Document, read_document
from .ends import States
from .fields import Section, Whole, fault, suggest
from .funnel import NEEDED, FunnelSpec
from .hardware import PlatformSettings
from .input_files import Finder
from .method import ConvergenceSettings, SamplingSettings, TrainingSettings
from .system import SystemSettings
from .units import Scales

_NAME = re.compile(r"[^\W\d]\w{0,39}")


def check_name(section: str, name: str) -> None:
    if not _NAME.fullmatch(str(name)) or name in ("z", "q"):
        cause = "a name is up to 40 letters, digits or _, and is not z or q"
        raise SettingError(f"{section}.{name}", cause)


class Settings(Section):
    format: Annotated[Whole, Field(ge=1, le=FORMAT)] = FORMAT
    title: str | None = None
    seed: Annotated[Whole, Field(ge=0)] = 1
    system: SystemSettings
    ligand: Group | None = None
    states: States
    frames: dict[str, FrameSpec] = {}
    points: dict[str, PointSpec] = {}
    descriptors: Annotated[tuple[DescriptorSpec, ...], Field(min_length=1)] | None = None
    variables: dict[str, DescriptorSpec] = {}
    walls: tuple[WallSpec, ...] = ()
    funnel: FunnelSpec | None = None
    bias: BiasSettings = BiasSettings()
    sampling: SamplingSettings = SamplingSettings()
    training: TrainingSettings = TrainingSettings()
    convergence: ConvergenceSettings = ConvergenceSettings()
    platform: PlatformSettings = PlatformSettings()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        reduced = self.system.reduced
        for label, state in self.states:
            if state.ensemble and reduced:
                cause = f"`{state.ensemble}` is for molecules: a surface takes a `position`"
                raise fault(f"states.{label}", cause)
            if state.chains and not self.system.forcefield:
                raise fault(f"states.{label}.chains", "this goes only with `system.forcefield`")
            if self.system.scripted:
                given = {"model", "position"} | (set() if state.ensemble else {"structure"})
                for key in sorted(state.model_fields_set & given):
                    raise fault(
                        f"states.{label}.{key}", "the arguments of Setup give the positions"
                    )
                continue
            needed, unused = (
                ("position", ["structure", "model"]) if reduced else ("structure", ["position"])
            )
            for key in unused:
                if getattr(state, key) is not None:
                    raise fault(f"states.{label}.{key}", f"this system takes a `{needed}` instead")
            if getattr(state, needed) is None:
                raise fault(f"states.{label}.{needed}", "this key is missing")
        for section in ("frames", "points", "variables"):
            for name in getattr(self, section):
                check_name(section, name)
        opes, sampling, convergence = self.bias.opes, self.sampling, self.convergence
        for key in ("barrier", "min_barrier", "max_barrier"):
            if (value := getattr(opes, key)) is not None and value <= self.system.kt:
                kt = "1" if reduced else f"{self.system.kt:.3g} kJ/mol"
                raise fault(f"bias.opes.{key}", f"the barrier must be above kT, which is {kt}")
        for low, high, key, other in (
            (opes.barrier, opes.max_barrier, "bias.opes.max_barrier", "barrier"),
            (opes.min_barrier, opes.barrier, "bias.opes.barrier", "min_barrier"),
            (opes.min_barrier, opes.max_barrier, "bias.opes.max_barrier", "min_barrier"),
            (sampling.time, sampling.max_time, "sampling.max_time", "time"),
            (
                sampling.unbiased_time,
                sampling.max_unbiased_time,
                "sampling.max_unbiased_time",
                "unbiased_time",
            ),
            (
                convergence.min_iterations,
                convergence.max_iterations,
                "convergence.max_iterations",
                "min_iterations",
            ),
        ):
            if low and high and high < low:
                raise fault(key, f"this is less than `{other}`")
        if self.training.optimizer == "none" and not self.training.initial_model:
            raise fault("training.optimizer", "without training, give an `initial_model`")
        return self

    @model_validator(mode="after")
    def _tempering(self) -> Self:
        key, highest = "sampling.max_temperature", self.sampling.max_temperature
        if highest and self.system.reduced:
            raise fault(key, "this is for molecules, not for a model surface")
        if highest and highest < (self.system.temperature or 0):
            raise fault(key, "this is less than `system.temperature`")
        if self.asks_for_heat and not self.bias.opes.variables:
            raise fault(key, "this has no effect without `bias.opes.variables`")
        return self

    @property
    def asks_for_heat(self) -> bool:
        return (self.sampling.max_temperature or 0) > (self.system.temperature or 0)

    @model_validator(mode="after")
    def _binding(self) -> Self:
        state = self.states.B
        if self.ligand and (self.system.reduced or state.unfolded):
            cause = (
                "a model surface has none" if self.system.reduced else "with one, B is `unbound`"
            )
            raise fault("ligand", cause)
        if state.unbound and not self.ligand:
            raise fault("ligand", "this key is missing: `B: unbound` needs it, as in `resname LIG`")
        for key in NEEDED if self.funnel and not self.ligand else ():
            if getattr(self.funnel, key) is None:
                raise fault(f"funnel.{key}", "this key is missing. With a `ligand`, it is derived")
        return self

    @property
    def scales(self) -> Scales:
        return _scales(self.system)

    def steps(self, duration: float | None) -> int:
        assert duration is not None
        return round(duration / self.system.step)

    def as_data(self) -> dict[str, Any]:
        """Plain data with units, from which `validate` makes the same settings."""
        return self.model_dump(mode="json", context=self.scales, exclude_none=True)

    def as_yaml(self) -> str:
        return yaml.safe_dump(
            _with_indices(self.as_data()),
            sort_keys=False,
            allow_unicode=True,
            default_flow_style=None,
        )


def _with_indices(data: Any) -> Any:
    """Atom indices are held as text. Write them without quotes."""
    if isinstance(data, dict):
        return {key: _with_indices(value) for key, value in data.items()}
    if isinstance(data, list):
        return [int(v) if isinstance(v, str) and v.isdecimal() else _with_indices(v) for v in data]
    return data


def _scales(system: SystemSettings) -> Scales:
    return Scales(system.kt, system.step, system.reduced)


def parse_section(kind: Any, data: Any, scales: Scales, key: str = "") -> Any:
    """Validate `data` as `kind`. The first fault becomes a `SettingError`."""
    try:
        return TypeAdapter(kind).validate_python(data, context=scales)
    except ValidationError as error:
        first: Any = error.errors()[0]
    path = [key, *(str(part) for part in first["loc"])]
    if len(path) > 1 and (key or path[1]).split(".")[0] in ("descriptors", "variables", "sets"):
        tags = [
            i for i, part in enumerate(path) if part in DESCRIPTOR_TYPES and i >= (1 if key else 3)
        ]
        path = [part for i, part in enumerate(path) if i not in tags[:1]]
    context, given, cause = first.get("ctx", {}), first["input"], first["msg"]
    if first["type"] == "fault":
        path.append(context["key"])
    elif first["type"] == "missing":
        cause = "a value is missing from the list" if path[-1].isdigit() else "this key is missing"
    elif first["type"] == "literal_error":
        choices = re.findall(r"'([^']+)'", context["expected"])
        cause = f"{given!r} is not known. {suggest(str(given), choices)}"
    elif first["type"] == "too_long" and context["max_length"] < 5:
        cause = f"this takes {context['max_length']} values, not {len(given)}. Is there a decimal comma?"
    elif first["type"] in ("model_type", "dict_type", "model_attributes_type"):
        cause = "this must be a mapping of `key: value`"
    elif first["type"] == "tuple_type":
        cause = "this must be a list, as in [a, b]"
    cause = cause.removeprefix("Value error, ").replace("Input should", "this must")
    raise SettingError(".".join(filter(None, path)), cause.replace("Tuple should", "this must"))


def validate(data: dict[str, Any]) -> Settings:
    """The `system` section comes first, because it gives `kT` and `steps` their meaning."""
    section, scales = data.get("system"), Scales()
    if isinstance(section, dict):
        reduced = section.get("potential") is not None
        timeless = {key: value for key, value in section.items() if key != "equilibration"}
        scales = _scales(parse_section(SystemSettings, timeless, Scales(reduced=reduced), "system"))
    return parse_section(Settings, data, scales)


@dataclass(frozen=True)
class Source:
    """Settings as the user gave them, and where their files are."""

    settings: Settings
    document: Document
    files: Finder


@contextmanager
def located(document: Document) -> Iterator[None]:
    """Add the file and the line to any `SettingError`."""
    try:
        yield
    except SettingError as error:
        raise document.error(error.key, error.cause) from None


def load_source(
    name: str | Path, overrides: Sequence[str | tuple[str, str]] = (), inputs: Path | None = None
) -> Source:
    """Read a YAML file, or failing that the bundled system of that name."""
    path = Path(name)
    if not path.exists():
        if str(name) not in bundled_systems():
            raise CommittorError(
                f"{name} does not exist, and is not a bundled system. "
                + suggest(str(name), bundled_systems())
            )
        path = bundled_folder("systems") / path
    advice = ""
    if path.with_suffix(".sha256").exists():
        advice = ". Download it with `openmm-committor fetch`, and name its folder with --inputs"
    return source_from(read_document(path), path.resolve().parent, overrides, inputs, advice)


def source_from(
    document: Document,
    home: Path,
    overrides: Sequence[str | tuple[str, str]],
    inputs: Path | None,
    advice: str = "",
) -> Source:
    """The settings of a document whose files are in `inputs` or `home`."""
    if inputs and not inputs.is_dir():
        raise CommittorError(f"--inputs {inputs} is not a folder")
    for override in overrides:
        document.override(*((override,) if isinstance(override, str) else override))
    with located(document):
        settings = validate(document.data)
    folders = (*([inputs] if inputs else []), home)
    return Source(settings, document, Finder(folders, document.typed_values(), advice))
