"""Cut windows from the rings and transform them, many at a time."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from csemrt._arrays import Real
from csemrt._engine.history import History
from csemrt._engine.ring import Ring
from csemrt._signal.transform import Cut, transform
from csemrt._signal.windows import Layout

_BATCH_SAMPLES = 400_000  # enough to spread the cost of each call, yet within the processor's cache


class WindowJob(NamedTuple):
    """One window of all of a station's channels. See `transform` for the arrays [channel]."""

    step: int
    ring: Ring
    cut: Cut
    first: int
    late_periods: Real | float
    full_scale: Real
    history: History
    other_rates: bool


def transform_windows(jobs: Iterable[WindowJob], layout: Layout) -> None:
    """Write each job's features into its history."""
    alike: defaultdict[Cut, list[WindowJob]] = defaultdict(list)
    for job in jobs:
        if job.other_rates:
            job.history.erase(job.step)
        alike[job.cut].append(job)
    for cut, group in alike.items():
        size = max(1, _BATCH_SAMPLES // (cut.length * len(group[0].full_scale)))
        for start in range(0, len(group), size):
            _transform_batch(group[start : start + size], cut, layout)


def _transform_batch(jobs: list[WindowJob], cut: Cut, layout: Layout) -> None:
    full_scale = np.concatenate([job.full_scale for job in jobs])
    samples = np.empty((len(full_scale), cut.length))
    late_periods = np.empty(len(full_scale))
    conflict = np.zeros(len(full_scale), bool)
    places, stop = [], 0
    for job in jobs:
        rows = slice(stop, stop := stop + len(job.full_scale))
        places.append(rows)
        job.ring.read(job.first, samples[rows])
        job.ring.conflicts(job.first, job.first + cut.length, conflict[rows])
        late_periods[rows] = job.late_periods
    features = transform(samples, cut, layout, late_periods, full_scale, conflict)
    for job, rows in zip(jobs, places, strict=True):
        job.history.write(job.step, features[rows], better_only=job.other_rates)
