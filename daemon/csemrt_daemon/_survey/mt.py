"""The ``[mt]`` table, which names the stations that MT noise is subtracted with."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from csemrt._engine import settings
from csemrt_daemon._survey.keys import Name, Positive, Table

MOST_REFERENCE_CHANNELS = 64


class Mt(Table):
    references: list[Name] = Field(default_factory=list)
    spares: list[Name] = Field(default_factory=list)
    least_range_m: Positive | None = None
    wait_s: Annotated[float, Field(ge=0, le=600)] = 2.0

    def check(self, channels: Mapping[str, int]) -> None:
        """``channels`` is how many each receiver has."""
        for key, names in ("references", self.references), ("spares", self.spares):
            for name in names:
                if name not in channels:
                    raise ValueError(f"mt.{key}: {name} is not among the receivers: add it there")
        listed = Counter(self.references + self.spares)
        for name, count in listed.items():
            if count > 1:
                raise ValueError(f"mt: {name} is listed twice: remove one")
        if (total := sum(channels[name] for name in listed)) > MOST_REFERENCE_CHANNELS:
            raise ValueError(
                f"mt: the references and spares have {total} channels, and at most "
                f"{MOST_REFERENCE_CHANNELS} can serve: list fewer"
            )

    def for_engine(self) -> settings.Mt | None:
        if not self.references and not self.spares:
            return None
        return settings.Mt(tuple(self.references), tuple(self.spares), self.least_range_m)
