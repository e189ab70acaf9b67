"""A layered earth under the sea, and the antenna and receiver in that sea."""

import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from typing import Annotated, Any, Self

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from csemrt._core.errors import CsemrtError, as_path
from csemrt._tables.text import read_text

_Length = Annotated[float, Meta(gt=0, le=1e6)]
_Height = Annotated[float, Meta(ge=0, le=1e5)]
_Resistivity = Annotated[float, Meta(ge=1e-4, le=1e12)]


class _ModelTable(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the model file, in which a misspelt key is an error."""


class Sea(_ModelTable, frozen=True):
    """The water's depth and resistivity."""

    depth_m: _Length
    ohm_m: _Resistivity = 0.3


class Layer(_ModelTable, frozen=True):
    """A layer. ``ohm_m`` is vertical too, unless that is given. The last has no thickness."""

    ohm_m: _Resistivity
    thickness_m: _Length | None = None
    vertical_ohm_m: _Resistivity | None = None
    target: bool = False


class Antenna(_ModelTable, frozen=True):
    """A level wire, at a height above the seafloor. ``current_a`` is the peak."""

    length_m: _Length = 200.0
    altitude_m: _Height = 50.0
    current_a: Annotated[float, Meta(gt=0, le=1e6)] = 500.0


class Receiver(_ModelTable, frozen=True):
    """An electric dipole, at a height above the seafloor."""

    dipole_m: _Length = 10.0
    altitude_m: _Height = 0.0


class Model(_ModelTable, frozen=True):
    """A layered earth, its sea and the equipment. ``layers`` run down from the seafloor.

    At most one is the target. The fields and `without_target` are public; other members may change.
    """

    sea: Sea
    layers: Annotated[tuple[Layer, ...], Meta(min_length=1, max_length=200)]
    transmitter: Antenna = Antenna()
    receiver: Receiver = Receiver()

    def __post_init__(self) -> None:
        if not self.layers:
            raise CsemrtError("a model needs at least one layer, the half-space")
        for number, layer in enumerate(self.layers[:-1], 1):
            if layer.thickness_m is None:
                raise CsemrtError(f"layer {number} needs thickness_m: only the last goes without")
        if self.layers[-1].thickness_m is not None:
            raise CsemrtError("the last layer is a half-space: remove its thickness_m, or add one")
        if self.layers[-1].target or sum(layer.target for layer in self.layers) > 1:
            raise CsemrtError("only one layer can be the target, and not the last")

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any]) -> Self:
        """Check what a model file holds."""
        try:
            return msgspec.convert(tables, cls)
        except msgspec.ValidationError as error:
            cause, _, where = str(error).replace("`", "").partition(" - at $.")
            where = re.sub(r"layers\[(\d+)\]\.?", lambda m: f"layer {int(m[1]) + 1} ", where)
            cause = cause.replace("Object contains unknown field", "unknown key")
            cause = cause.replace("Object missing required field", "missing key")
            cause = cause.replace("Expected float", "expected a number").replace(" | null", "")
            raise CsemrtError(f"{where.strip()}: {cause}" if where else cause) from None

    @property
    def moment_am(self) -> float:
        return self.transmitter.length_m * self.transmitter.current_a

    @property
    def height_m(self) -> float:
        """How far the antenna is above the receiver."""
        return self.depth_at(self.receiver.altitude_m) - self.depth_at(self.transmitter.altitude_m)

    @property
    def has_target(self) -> bool:
        return any(layer.target for layer in self.layers)

    @property
    def target(self) -> Layer:
        return self.layers[self._target_index()]

    @property
    def burial_m(self) -> float:
        """How far under the seafloor the target's top lies."""
        return sum(layer.thickness_m or 0.0 for layer in self.layers[: self._target_index()])

    def depth_at(self, altitude_m: float) -> float:
        """What cannot fly so high in this water is towed just under the surface."""
        return max(self.sea.depth_m - altitude_m, min(1.0, self.sea.depth_m / 2))

    def in_water(self, depth_m: float) -> Self:
        return replace(self, sea=replace(self.sea, depth_m=depth_m))

    def with_antenna(self, **changes: float) -> Self:
        return replace(self, transmitter=replace(self.transmitter, **changes))

    def without_target(self) -> Self:
        """The background: the layer above the target fills its place, or else the one below."""
        index = self._target_index()
        host = self.layers[index - 1 if index else 1]
        return self._with_target_as(replace(host, thickness_m=self.target.thickness_m))

    def with_target_scaled(self, thickness: float, resistivity: float) -> Self:
        """Multiply the target's thickness and resistivity. Its top stays where it is."""
        old = self.target
        return self._with_target_as(
            Layer(
                ohm_m=old.ohm_m * resistivity,
                thickness_m=old.thickness_m and old.thickness_m * thickness,
                vertical_ohm_m=old.vertical_ohm_m and old.vertical_ohm_m * resistivity,
                target=True,
            )
        )

    def _target_index(self) -> int:
        if not self.has_target:
            raise CsemrtError("the model has no target: add 'target = true' to one of its layers")
        return [layer.target for layer in self.layers].index(True)

    def _with_target_as(self, layer: Layer) -> Self:
        index = self._target_index()
        return replace(self, layers=(*self.layers[:index], layer, *self.layers[index + 1 :]))


CANONICAL = Model(Sea(100.0), (Layer(1.0, 1000.0), Layer(100.0, 100.0, target=True), Layer(1.0)))
"""Connell & Key's Fig. 1, with their 100 kA·m source."""

MYER_FIG_6 = Model(Sea(1000.0), (Layer(1.0),), Antenna(length_m=250.0))
"""The model of Myer, Constable & Key (2011), Fig. 6."""


def load_model(path: str | PathLike[str]) -> Model:
    """Read a model file, as ``csemrt plan`` does."""
    try:
        text = read_text(as_path(path))
    except OSError as error:
        raise CsemrtError(f"{path}: {error.strerror}") from None
    try:
        return Model.from_tables(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, CsemrtError) as error:
        raise CsemrtError(f"{path}: {error}") from None
