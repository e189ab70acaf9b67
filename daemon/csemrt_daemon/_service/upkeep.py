"""Warn of a disk that is filling or full, and of damaged files."""

import asyncio
import contextlib
import shutil
import threading
from collections.abc import Callable

from csemrt._core.errors import CsemrtError
from csemrt._store.rotation import RotationLimits
from csemrt._store.salvage import SET_ASIDE
from csemrt._wire.stacks import Message
from csemrt_daemon._service.feature import Context

_OVERHEAD = 1.5  # the store's bytes for each byte of samples, for blocks of about a second
_LOOK_S = 1.0
_MOST_NAMED = 3


class Upkeep:
    """The disk is looked at on a thread, since one that is failing may not answer."""

    def __init__(self, context: Context, bytes_per_s: Callable[[], float]) -> None:
        self._context, self._bytes_per_s = context, bytes_per_s
        self._free_bytes: int | None = None
        self._damaged: list[str] = []
        self._stopping = threading.Event()

    async def run(self) -> None:
        try:
            await asyncio.gather(self._keep_looking(), asyncio.to_thread(self._open_every_file))
        finally:
            self._stopping.set()

    def status(self) -> Message:
        alarms, trouble = self._context.alarms, self._context.recorder.trouble
        text = trouble and f"Nothing is being stored or acknowledged: the disk refuses ({trouble})"
        alarms.set("disk_full", None, text, "failed")
        free, rate = self._free_bytes, self._bytes_per_s() * _OVERHEAD
        hours = free / rate / 3600 if free is not None and rate else None
        alarms.set("disk_low", None, self._shortage(free, hours))
        more = len(self._damaged) - _MOST_NAMED
        named = "; ".join(self._damaged[:_MOST_NAMED]) + (f"; and {more} more" if more > 0 else "")
        alarms.set("damaged_file", None, f"Damaged, and kept: {named}" if named else None)
        return {"free_bytes": free, "hours_left": hours}

    def _shortage(self, free: int | None, hours: float | None) -> str | None:
        limits = self._context.survey.file.store
        if free is None or (
            free >= limits.warn_gb * 1e9 and not (hours and hours < limits.warn_hours)
        ):
            return None
        lasting = "" if hours is None else f", enough for about {hours:.1f} h"
        return f"The disk has {free / 1e9:.1f} GB of space left{lasting}: move sealed raw files off"

    async def _keep_looking(self) -> None:
        while True:
            limits = self._context.survey.file.store
            self._context.recorder.rotator.roll = RotationLimits(
                round(limits.roll_mb * 1e6), limits.roll_s
            )
            with contextlib.suppress(OSError):
                await asyncio.to_thread(self._look)
            await asyncio.sleep(_LOOK_S)

    def _look(self) -> None:
        store = self._context.store
        self._free_bytes = shutil.disk_usage(store.data_dir).free
        damaged = [
            f"{path.name} (run csemrt process to restore the stacks)"
            for path in store.data_dir.glob(SET_ASIDE)
        ]
        for path, reason in list(store.damaged.items()):
            if path.exists():
                damaged.append(f"{path.relative_to(store.data_dir)} ({reason})")
            elif path.parent == store.raw_dir:
                store.damaged.pop(path, None)
        self._damaged = damaged

    def _open_every_file(self) -> None:
        """This finds one that was cut short or overwritten. Checksums find the rest, when read."""
        for file in reversed(self._context.store.raw_files()):
            with contextlib.suppress(CsemrtError):
                file.extents()
            if self._stopping.wait(0.01):
                return
