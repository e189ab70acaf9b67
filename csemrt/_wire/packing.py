"""MessagePack for the maps that the daemon writes."""

from typing import Any

import msgspec


def _plain(value: object) -> Any:
    """NumPy's arrays and scalars go as lists and numbers."""
    if hasattr(value, "tolist"):
        return value.tolist()
    raise NotImplementedError(f"{type(value).__name__} cannot go in a message")


pack = msgspec.msgpack.Encoder(enc_hook=_plain).encode
unpack = msgspec.msgpack.Decoder().decode
