"""``csemrt run``, timing each turn of its event loop. SIGUSR1 prints the longest so far."""

import asyncio
import signal
import time

from csemrt_daemon._cli.main import main

TICK_S = 0.005
SETTLE_S = 1.0  # start-up is measured apart
lags_s = [0.0]


def tick(loop, due):
    lags_s[0] = max(lags_s[0], time.monotonic() - due)
    loop.call_later(TICK_S, tick, loop, time.monotonic() + TICK_S)


def run(job, plain_run=asyncio.run):
    async def watched():
        loop = asyncio.get_running_loop()
        loop.call_later(SETTLE_S, lambda: tick(loop, time.monotonic()))
        return await job

    return plain_run(watched())


if __name__ == "__main__":
    asyncio.run = run
    signal.signal(signal.SIGUSR1, lambda *_: print(lags_s[0], flush=True))
    main()
