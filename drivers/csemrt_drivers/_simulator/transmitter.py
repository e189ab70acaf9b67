"""The simulator as a transmitter: its driver, and the end that obeys it."""

import asyncio
import threading
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from csemrt import Block, CsemrtError, Fix
from csemrt._core.utc import NS
from csemrt_drivers.transmitters._emulator import Emulator, Sequencer, serve_tcp
from csemrt_drivers.transmitters._line import LineDriver
from csemrt_drivers.transmitters._protocol import Change

if TYPE_CHECKING:
    from csemrt_drivers._simulator.simulation import Simulation

Step = Callable[[], tuple[list[Change], list[Block | Fix]]]


class SimulatorDriver(LineDriver):
    """Commands ``csemrt simulate``, which listens at ``url`` when its survey names this driver."""

    real_time = False  # its clock is the data's

    def __init__(self, url: str = "tcp://127.0.0.1:5603") -> None:
        if not isinstance(url, str) or not url.startswith("tcp://"):
            raise CsemrtError("the simulator's url must be like tcp://127.0.0.1:5603")
        super().__init__(url)
        self.url = url


@contextmanager
def commanded(simulation: "Simulation", url: str) -> Iterator[Step]:
    """Obey the driver. Yields what makes the next second, and says what was sent in it.

    The transmitter starts off, and its clock is the simulation's: the start of that second.
    """
    sequencer = Sequencer(lambda: simulation.now_ns)
    emulator, turn = Emulator(sequencer), threading.Lock()

    def answer(line: bytes) -> bytes:
        with turn:
            return emulator.answer(line)

    def step() -> tuple[list[Change], list[Block | Fix]]:
        with turn:
            report = sequencer.report()
            changes = [report.running, *(c for c in report.pending if c.from_ns < report.t_ns + NS)]
            return changes, simulation.step(changes)

    address, server, loop = urlsplit(url), AsyncExitStack(), asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        serving = serve_tcp(answer, address.hostname or "", address.port or 0)
        asyncio.run_coroutine_threadsafe(server.enter_async_context(serving), loop).result()
        yield step
    finally:
        asyncio.run_coroutine_threadsafe(server.aclose(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
