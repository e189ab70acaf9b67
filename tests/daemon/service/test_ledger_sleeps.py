"""The ledger's loop must give way to the rest of the daemon."""

import asyncio
import contextlib
from types import SimpleNamespace

from csemrt._core.records import Span
from csemrt_daemon._service.ledger import Ledger


def test_it_sleeps_after_a_stack_went_stale_while_it_waited_for_the_engine():
    span, looks = Span("R1", 0, 60), []
    ledger = Ledger(context=None)
    ledger.live = lambda: SimpleNamespace(pending_stacks=lambda: [span], heads=list)

    def look_again():
        looks.append(None)
        assert len(looks) < 100, "it spins"

    async def engine_ready():
        ledger.revise([span])

    async def run():
        ledger._look_again = look_again
        ledger.revise([span])
        task = asyncio.create_task(ledger.run(engine_ready))
        await ledger.idle()
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(run())
    assert len(looks) < 10
