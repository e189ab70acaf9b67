"""``csemrt status`` and ``reload``, which talk to a running daemon."""

import sys
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from csemrt import CsemrtError
from csemrt._core.utc import NS, iso
from csemrt._wire.addresses import is_mqtt
from csemrt_daemon._cli.output import AsJson, CredentialsFile, SurveyPath, print_json, print_table

_EXIT = {"ok": 0, "degraded": 1, "failed": 2}
_UNKNOWN = 3  # as monitoring systems expect
_MOST_ALARMS = 1000


def register(app: typer.Typer) -> None:
    app.command()(status)
    app.command()(reload)


def status(
    source: Annotated[
        str,
        typer.Argument(metavar="[SURVEY.toml|URL]", help="A survey file, or a daemon's output."),
    ] = "tcp://127.0.0.1:5602",
    history: Annotated[
        bool, typer.Option("--history", help="List the stored alarms. No daemon is needed.")
    ] = False,
    timeout_s: Annotated[
        float, typer.Option("--timeout", min=0.1, max=3600, help="Seconds to wait for the daemon.")
    ] = 5.0,
    credentials: CredentialsFile = None,
    as_json: AsJson = False,
) -> None:
    """Show a daemon's health. Exits 0 if ok, 1 if degraded, 2 if failed, 3 with no answer."""
    from csemrt_daemon._system.sockets import STATUS_SOCKET, ask_daemon

    try:
        if history:
            return _show_history(source, as_json)
        if "://" in source:
            message = _listen(source, credentials, timeout_s)
        else:
            message = ask_daemon(_data_dir(Path(source)), STATUS_SOCKET, timeout_s)
    except (CsemrtError, OSError) as error:
        if as_json:
            print_json({"health": "unknown", "error": str(error)})
        print(f"csemrt: {error}", file=sys.stderr)
        raise typer.Exit(_UNKNOWN) from None
    (print_json if as_json else _show)(message)
    raise typer.Exit(_EXIT.get(message["health"], _UNKNOWN))


def reload(
    survey: SurveyPath,
    timeout_s: Annotated[
        float, typer.Option("--timeout", min=0.1, max=3600, help="Seconds to wait for the daemon.")
    ] = 60.0,
    as_json: AsJson = False,
) -> None:
    """Have the running daemon read its survey file again, and say whether it took it."""
    from csemrt_daemon._system.sockets import RELOAD_SOCKET, ask_daemon
    from csemrt_daemon._transmitter.control import data_dir_of

    answer = ask_daemon(data_dir_of(survey), RELOAD_SOCKET, timeout_s)
    path, error = Path(answer["path"]), answer["error"]
    if as_json:
        print_json(answer | {"reloaded": error is None})
    if error:
        raise CsemrtError(f"not reloaded, and the old file stays in force: {error}")
    if not (survey.is_dir() or path.resolve() == survey.resolve()):
        raise CsemrtError(f"the daemon has reloaded its own survey file, {path}, and not {survey}")
    if not as_json:
        print(f"The daemon has reloaded {path}.")


def _data_dir(survey: Path) -> Path:
    """Read ``data_dir`` alone: a daemon may be running on, having refused the rest of the file."""
    from csemrt._tables.text import read_text

    try:
        return (
            survey.parent
            / Path(tomllib.loads(read_text(survey))["survey"]["data_dir"]).expanduser()
        )
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise CsemrtError(f"{survey}: not valid TOML: {error}") from None
    except (KeyError, TypeError):
        raise CsemrtError(f"{survey}: survey.data_dir: missing, add this key") from None


def _listen(url: str, credentials: Path | None, timeout_s: float) -> dict[str, Any]:
    from csemrt.client import Subscriber

    with Subscriber(url, kinds=["status"], credentials=credentials) as daemon:
        # The first that a broker gives may be one that it kept from a daemon now dead.
        alive = not is_mqtt(url) or daemon.receive(timeout_s)
        if alive and (message := daemon.receive(timeout_s)):
            return message.body
    raise CsemrtError(f"no status came from {url} in {timeout_s:g} s")


def _show(message: dict[str, Any]) -> None:
    from csemrt_daemon._system.process import summary

    print(summary(message))
    header = "station", "state", "health", "rate Hz", "latency s", "gaps", "missing s"
    print_table(
        (*header, "timing faults", "clipped"),
        (
            (
                station,
                stream["state"],
                stream["health"],
                _number(stream["rate_hz"], "g"),
                _number(stream["latency_s"], ".1f"),
                stream["gaps"],
                _number(stream["missing_s"], ".1f"),
                stream["timing_faults"],
                " ".join(stream["clipped"]),
            )
            for station, stream in message["streams"].items()
        ),
    )
    for alarm in message["alarms"]:
        print(f"{alarm['severity']} since {_second(alarm['since_ns'])}: {alarm['text']}")
    if message.get("catching_up"):
        print("Catching up: some stacks are being made again from the store.")
    free, hours = message["store"]["free_bytes"], message["store"]["hours_left"]
    if free is not None:
        print(f"Disk: {free / 1e9:.1f} GB free" + (f", about {hours:,.0f} h." if hours else "."))
    counts = (f"{name.replace('_', ' ')} {n:,}" for name, n in message["counters"].items() if n)
    print(f"Up {message['uptime_s'] / 3600:.1f} h. {', '.join(counts).capitalize()}".rstrip())


def _show_history(source: str, as_json: bool) -> None:
    from csemrt._store.reader import StoreReader

    if "://" in source:
        raise CsemrtError("--history reads the store: give the survey file, not an address")
    with StoreReader.existing(_data_dir(Path(source))) as store:
        alarms = [record.body for record in store.records("alarm", last=_MOST_ALARMS)]
    if as_json:
        return print_json(alarms)
    return print_table(
        ("raised", "cleared", "severity", "code", "text"),
        (
            (_second(a["since_ns"]), _second(a["until_ns"]), a["severity"], a["code"], a["text"])
            for a in alarms
        ),
    )


def _second(t_ns: int | None) -> str:
    return "-" if t_ns is None else iso(t_ns // NS * NS)


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
