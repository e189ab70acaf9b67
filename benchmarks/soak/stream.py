"""The speed benchmarks' fleet, in blocks of any whole number of seconds."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from benchmarks.speed.fleet import Fleet


@dataclass(frozen=True)
class Stream(Fleet):
    block_s: int = 1

    def blocks(self):
        seconds = super().blocks()
        while some := list(islice(seconds, self.block_s)):
            yield [
                replace(parts[0], data=np.concatenate([part.data for part in parts]))
                for parts in zip(*some, strict=True)
            ]
