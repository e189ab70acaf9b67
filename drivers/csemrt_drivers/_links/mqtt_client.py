"""aiomqtt's client, less two tracebacks at a connection's end."""

from typing import Any

import aiomqtt


class Client(aiomqtt.Client):
    async def __aexit__(self, *failure: Any) -> None:
        await super().__aexit__(*failure)
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()  # or asyncio logs that nobody looked at it

    def _on_socket_register_write(self, client: Any, _userdata: Any, sock: Any) -> None:
        """aiomqtt 2 has the loop watch a socket one turn after it asks, by the socket's number.

        If the broker hangs up in between, that number is closed, or already another connection's.
        """

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:  # whatever it is, the connection is over
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)
