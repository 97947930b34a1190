"""The types of values in the YAML file. Each is parsed from text and written back with its unit."""

import difflib
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    SerializationInfo,
    ValidationInfo,
    model_validator,
)
from pydantic_core import PydanticCustomError

from . import units


def suggest(word: str, choices: Iterable[str]) -> str:
    names = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), names, 1)
    return (
        f"Did you mean {names[close[0]]}?" if close else f"Choose from: {', '.join(names.values())}"
    )


def fault(key: str, cause: str) -> PydanticCustomError:
    """A validation error about `key`, within the section being validated."""
    return PydanticCustomError("fault", "{cause}", {"key": key, "cause": cause})


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for key in data:
            if key[:1].isdigit():
                raise fault(key, "this looks like a decimal comma: write decimals with a point")
            if key not in cls.model_fields:
                raise fault(key, f"unknown key. {suggest(key, cls.model_fields)}")
        # An empty value, or `auto`, asks for the default.
        return {key: value for key, value in data.items() if value not in (None, "auto")}


def _scales(info: ValidationInfo | SerializationInfo) -> units.Scales:
    return info.context or units.Scales()


def _text(value: Any) -> str:
    if isinstance(value, dict | list):
        raise ValueError("this must be one value, not a list or a mapping")
    return str(value)


def _reads(dimension: units.Dimension) -> BeforeValidator:
    return BeforeValidator(
        lambda value, info: units.convert(_text(value), dimension, _scales(info))
    )


def _writes(dimension: units.Dimension) -> PlainSerializer:
    def write(value: float, info: SerializationInfo) -> str | float:
        return value if _scales(info).reduced else f"{value:.12g} {units.symbol(dimension)}"

    return PlainSerializer(write)


def _whole(value: Any) -> int:
    if str(value).isdecimal():
        return int(value)
    number = units.convert(_text(value), {}, units.Scales())
    if number != int(number):
        raise ValueError(f"{value!r} is not a whole number")
    return int(number)


def _any_quantity(value: Any, info: ValidationInfo) -> str:
    number, dimension = units.parse(_text(value), _scales(info))
    return f"{number:.12g} {'' if _scales(info).reduced else units.symbol(dimension)}".strip()


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Positive = Field(gt=0)
NotNegative = Field(ge=0)
OneOrMany = BeforeValidator(_listed)
Lower = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)

Number = Annotated[float, _reads({})]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Positive]
Length = Annotated[float, _reads({"nm": 1}), _writes({"nm": 1})]
Time = Annotated[float, _reads({"ps": 1}), _writes({"ps": 1})]
Duration = Annotated[Time, Positive]
Rate = Annotated[float, _reads({"ps": -1}), _writes({"ps": -1})]
Energy = Annotated[float, _reads({"kJ/mol": 1}), _writes({"kJ/mol": 1})]
Temperature = Annotated[float, _reads({"K": 1}), _writes({"K": 1})]
Mass = Annotated[float, _reads({"amu": 1}), _writes({"amu": 1})]
Pressure = Annotated[float, _reads({"bar": 1}), _writes({"bar": 1})]
Molarity = Annotated[float, _reads({"M": 1}), _writes({"M": 1})]
Stiffness = Annotated[float, _reads({"kJ/mol": 1, "nm": -2}), _writes({"kJ/mol": 1, "nm": -2})]

#: A value whose dimension depends on the variable that it goes with, and is checked there.
AnyQuantity = Annotated[str, BeforeValidator(_any_quantity)]
#: The name of a file, relative to the YAML file.
FileName = Annotated[str, Field(min_length=1)]
