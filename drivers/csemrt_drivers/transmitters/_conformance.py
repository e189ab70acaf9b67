"""A test that any driver can be put through."""

import asyncio
from contextlib import suppress

from csemrt._core.utc import NS
from csemrt.waveforms import switch_table
from csemrt_drivers.transmitters._protocol import Change, RefusedError, Report, Transmitter

_FIRST = switch_table("D", 1.0)
_SECOND = switch_table("square", 2.0, gap_s=0.1)
_FAR_NS = 3600 * NS


async def check_conformance(driver: Transmitter, *, ahead_s: float = 3.0) -> None:
    """Raise AssertionError naming the first rule of `Transmitter` that the driver breaks.

    This switches the transmitter on: use an emulator or a dummy load. ``ahead_s`` must be longer
    than an upload takes. The driver is left off and closed.
    """
    try:
        await driver.off()
        _require_off(await driver.read(), "after off")
        await _check_queue(driver)
        await _check_start(driver, round(ahead_s * NS))
        await _check_cancelled(driver)
    finally:
        await driver.off()
        await driver.close()


def _require(kept: bool, rule: str, report: Report) -> None:
    if not kept:
        raise AssertionError(f"{rule}, but the driver reports {report}")


def _require_off(report: Report, when: str) -> None:
    off = report.running.table is None and not report.pending
    _require(off, f"{when}, nothing may be running or pending", report)


async def _later(driver: Transmitter, ahead_ns: int) -> int:
    """A boundary of both tables' periods, by the transmitter's clock."""
    return -(-((await driver.read()).t_ns + ahead_ns) // (2 * NS)) * 2 * NS


async def _check_queue(driver: Transmitter) -> None:
    far_ns = await _later(driver, _FAR_NS)
    both = (Change(far_ns, _SECOND), Change(far_ns + 2 * NS, None))
    for changes in (both, both, (), (Change(far_ns + 4 * NS, _FIRST),)):
        await driver.upload(changes)
        report = await driver.read()
        _require(report.pending == changes, "an upload must replace the pending changes", report)
        _require(report.running.table is None, "a change must wait for its time", report)
    try:
        await driver.upload([Change(far_ns - 2 * _FAR_NS, _FIRST), *both])
    except RefusedError:
        after = await driver.read()
        same = (after.running, after.pending) == (report.running, report.pending)
        _require(same, "a refused upload must change nothing", after)
    else:
        _require(False, "a late change must raise RefusedError", await driver.read())


async def _check_start(driver: Transmitter, ahead_ns: int) -> None:
    start = Change(await _later(driver, ahead_ns), _FIRST)
    following = Change(start.from_ns + _FAR_NS, _SECOND)
    await driver.upload([start, following])
    await driver.close()
    deadline = asyncio.get_running_loop().time() + ahead_ns / NS + 30
    while (report := await driver.read()).t_ns <= start.from_ns:
        _require(asyncio.get_running_loop().time() < deadline, "the clock must advance", report)
        await asyncio.sleep(0.05)
    begun = (report.running, report.pending) == (start, (following,))
    _require(begun, "a change must begin on time, even if the driver was closed", report)
    await driver.off()
    stopped = await driver.read()
    _require_off(stopped, "after off")
    timely = report.t_ns <= stopped.running.from_ns <= stopped.t_ns
    _require(timely, "off must be reported with the time when it happened", stopped)


async def _check_cancelled(driver: Transmitter) -> None:
    far_ns = await _later(driver, _FAR_NS)
    for delay_s in (0, 0.001, 0.01):
        upload = asyncio.create_task(driver.upload([Change(far_ns, _SECOND)]))
        await asyncio.sleep(delay_s)
        upload.cancel()
        with suppress(asyncio.CancelledError):
            await upload
        await driver.off()
        _require_off(await driver.read(), "after a cancelled upload and off")
