"""Answer clients that ask for the stored stacks that they missed."""

import asyncio
import contextlib

from csemrt._core.errors import CsemrtError
from csemrt._wire.stacks import Message, pack
from csemrt._wire.topics import FetchRequest
from csemrt_daemon._service.feature import Context
from csemrt_drivers._links.link import Output

_MOST_WAITING = 64
_PAGE_BYTES = 2**16


class Fetching:
    """One request at a time, off the event loop."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._requests: asyncio.Queue[tuple[Output, str, FetchRequest]] = asyncio.Queue(
            _MOST_WAITING
        )

    def ask(self, output: Output, topic: str) -> None:
        if request := FetchRequest.in_topic(topic):
            with contextlib.suppress(asyncio.QueueFull):
                self._requests.put_nowait((output, topic, request))

    async def run(self) -> None:
        while True:
            output, topic, request = await self._requests.get()
            await self._context.recorder.flushed_or_failing()
            output.answer(topic, await asyncio.to_thread(self._page, request))

    def _page(self, request: FetchRequest) -> bytes:
        """Stacks that start together stay together, so a time is enough to carry on from."""
        stacks: list[Message] = []
        size = 0
        try:
            for stack in self._context.store.stack_messages(*request[1:]):
                if size > _PAGE_BYTES and stack["start_ns"] > stacks[-1]["start_ns"]:
                    return pack({"stacks": stacks, "next_ns": stack["start_ns"]})
                stacks.append(stack)
                size += len(pack(stack))
        except CsemrtError as error:
            return pack({"error": str(error)})
        return pack({"stacks": stacks, "next_ns": None})
