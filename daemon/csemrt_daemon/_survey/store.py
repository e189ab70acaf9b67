"""``[store]``."""

from typing import Annotated

from pydantic import Field

from csemrt_daemon._survey.keys import Table


class StoreLimits(Table):
    roll_s: Annotated[float, Field(ge=1)] = 3600.0
    roll_mb: Annotated[float, Field(ge=0.1, le=1e6)] = 1000.0
    warn_gb: Annotated[float, Field(ge=0)] = 2.0
    warn_hours: Annotated[float, Field(ge=0)] = 12.0
