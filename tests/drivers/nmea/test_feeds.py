import asyncio
import os
import socket
from contextlib import asynccontextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csemrt import CsemrtError
from csemrt._wire.addresses import FeedAddress
from csemrt_drivers._nmea.feeds import MAX_LINE, NmeaLog, SentenceSplitter, listen, merged

LINE = "$HEHDT,218.53,T*12"


@asynccontextmanager
async def listening(url, **options):
    lines, faults = asyncio.Queue(), []
    task = asyncio.create_task(
        listen(FeedAddress.parse(url), lines.put_nowait, faults.append, retry_s=0.05, **options)
    )
    try:
        async with asyncio.timeout(60):
            yield lines, faults
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def repeat_until_heard(send, lines):
    while lines.empty():
        send()
        await asyncio.sleep(0.05)


async def test_udp_takes_several_sentences_a_datagram_with_or_without_a_last_newline():
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            where = probe.getsockname()
        async with listening(f"udp://127.0.0.1:{where[1]}") as (lines, _):
            await repeat_until_heard(lambda: sender.sendto(b"$A\r\n$B", where), lines)
            assert [await lines.get(), await lines.get()] == ["$A", "$B"]


@pytest.mark.slow
async def test_tcp_connects_again_after_a_hang_up_and_after_silence():
    writers = []

    def serve(_, writer):
        writers.append(writer)
        writer.write(f"${len(writers)}\r\n".encode())
        if len(writers) == 1:
            writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    url = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    async with listening(url, silence_s=1.0) as (lines, faults):
        assert [await lines.get() for _ in range(3)] == ["$1", "$2", "$3"]
    assert {"closed by the other end", "nothing heard for 1 s"} <= set(faults)
    for each in (server, *writers):
        each.close()


async def test_a_serial_port_is_read_once_it_is_plugged_in(tmp_path):
    controller, port = os.openpty()
    async with listening(f"serial://{tmp_path}/gps?baud=9600") as (lines, faults):
        while not faults:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        assert "could not open port" in faults[0]
        (tmp_path / "gps").symlink_to(os.ttyname(port))
        await repeat_until_heard(lambda: os.write(controller, f"{LINE}\r\n".encode()), lines)
        assert await lines.get() == LINE
    os.close(controller)
    os.close(port)


@given(st.lists(st.integers(0, 60)))
def test_lines_do_not_depend_on_how_the_bytes_are_cut(cuts):
    data, splitter = f"{LINE}\r\n{LINE}\n{LINE}\r".encode(), SentenceSplitter()
    edges = [0, *sorted(cuts), None]
    pieces = [data[edges[i] : edges[i + 1]] for i in range(len(edges) - 1)]
    assert [line for piece in pieces for line in splitter.feed(piece)] == [LINE] * 3


def test_noise_with_no_line_ends_is_not_hoarded():
    assert SentenceSplitter().feed(b"x" * 100_000) == ["x" * MAX_LINE]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_log_is_followed_as_it_grows_and_when_it_is_replaced(tmp_path, encoding):
    path, data = tmp_path / "gps.log", "$one\r\n$two\r\n".encode(encoding)
    log = NmeaLog(path)
    path.write_bytes(data[:-6])
    assert list(merged([log], finished=False)) == ["$one"]
    path.write_bytes(data)
    assert list(merged([log], finished=False)) == ["$two"]
    path.write_text("$3")
    assert list(merged([log])) == ["$3"]


@pytest.mark.parametrize("url", ["udp://127.0.0.1", "http://127.0.0.1:1", "tcp://127.0.0.1:x"])
def test_a_wrong_address_is_refused_with_the_right_forms(url):
    with pytest.raises(CsemrtError, match="write udp://HOST:PORT"):
        FeedAddress.parse(url)
