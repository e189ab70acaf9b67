"""``csemrt tx``: command the transmitter, through the running daemon."""

import math
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from csemrt import CsemrtError
from csemrt_daemon._cli.options import time_ns, warn
from csemrt_daemon._cli.output import AsJson, print_json, print_table

_HERE = Path("survey.toml")
_SURVEY_VARIABLE = "CSEMRT_SURVEY"
_OFF_TIMEOUT_S = 8.0  # longer than the drivers take to give up, by default

Survey = Annotated[
    Path,
    typer.Argument(
        metavar="[SURVEY.toml]", envvar=_SURVEY_VARIABLE, help="The survey file, or its data_dir."
    ),
]
_WAVEFORM = typer.Option(metavar="NAME|TABLE|off", help="Such as D, or 'H:800 L:800'.")
Period = Annotated[float | None, typer.Option(metavar="SECONDS", help="By default the survey's.")]
Gap = Annotated[
    float | None,
    typer.Option("--switch-time", metavar="SECONDS", help="Time off at each reversal."),
]
Harmonics = Annotated[
    str | None, typer.Option(metavar="N,N,...", help="To stack; by default the survey's.")
]
At = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="UTC, or +SECONDS from now; by default at once."),
]
Until = Annotated[
    str | None, typer.Option(metavar="TIME", help="Then return to what would have been running.")
]
For = Annotated[float | None, typer.Option("--for", metavar="SECONDS", help="In place of --until.")]


def status(survey: Survey = _HERE, as_json: AsJson = False) -> None:
    """Show what the transmitter is doing, and what is to come."""
    _print(_ask(survey, command="status"), as_json)


def plan(
    survey: Survey = _HERE,
    waveform: Annotated[str | None, _WAVEFORM] = None,
    period: Period = None,
    gap: Gap = None,
    harmonics: Harmonics = None,
    at: At = None,
    until: Until = None,
    seconds: For = None,
    as_json: AsJson = False,
) -> None:
    """Show what would be sent, and send nothing. Takes an order as set does, to try it out."""
    from csemrt_daemon._transmitter.control import NoDaemonError

    order = _order(waveform, period, gap, harmonics, at, until, seconds)
    if order and not waveform:
        raise CsemrtError("give --waveform too, to try an order out")
    try:
        state = _ask(survey, command="plan", **order)
    except NoDaemonError:
        if survey.is_dir():
            raise
        from csemrt_daemon._transmitter.standalone import rehearse

        state = rehearse(survey, order)
        warn("no daemon is running: this starts from what the transmitter was last known to do")
    _print(state, as_json, tables=True)


def set_(
    waveform: Annotated[str, _WAVEFORM],
    survey: Survey = _HERE,
    period: Period = None,
    gap: Gap = None,
    harmonics: Harmonics = None,
    at: At = None,
    until: Until = None,
    seconds: For = None,
    as_json: AsJson = False,
) -> None:
    """Add a change to the schedule. It falls on the first period boundary from its time on."""
    order = _order(waveform, period, gap, harmonics, at, until, seconds)
    _print(_ask(survey, command="set", **order), as_json)


def cancel(
    survey: Survey = _HERE,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Only the order given for this second.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Withdraw the orders that set has given and that are still to come, but for a closing off."""
    _print(_ask(survey, command="cancel", at_ns=at and time_ns("--at", at)), as_json)


def arm(survey: Survey = _HERE, as_json: AsJson = False) -> None:
    """Let the daemon send what plan shows. This can switch the current on."""
    _print(_ask(survey, command="arm"), as_json)


def disarm(survey: Survey = _HERE, as_json: AsJson = False) -> None:
    """Send no more tables, and withdraw those uploaded. What is running goes on."""
    _print(_ask(survey, command="disarm"), as_json)


def off(survey: Survey = _HERE, as_json: AsJson = False) -> None:
    """Switch off at once, armed or not, and disarm. The daemon need not be running."""
    try:
        state = _switch_off(survey)
    except (CsemrtError, OSError) as error:
        hint = "" if "own stop" in str(error) else ". Use the transmitter's own stop"
        raise CsemrtError(f"{error}{hint}") from None
    _print(state, as_json)


def _switch_off(survey: Path) -> dict[str, Any]:
    """Send off through the daemon, or else straight through the driver."""
    from csemrt_daemon._transmitter import control

    data_dir = None
    try:
        data_dir = control.data_dir_of(survey)
        return control.ask(data_dir / control.SOCKET_NAME, {"command": "off"}, _OFF_TIMEOUT_S)
    except CsemrtError as error:
        is_absent = isinstance(error, control.NoDaemonError | control.NoAnswerError)
        if survey.is_dir() and is_absent:
            raise CsemrtError(f"{error}. Give the survey file, to send off without it") from None
        if data_dir and not is_absent:
            raise
        warn("no daemon answers: sending off straight through the driver")
        from csemrt_daemon._transmitter.standalone import switch_off

        state = switch_off(survey, control.user_name(os.getuid()))
        # One that hangs will find the request waiting. One that is starting may have read the log.
        if data_dir and isinstance(error, control.NoDaemonError):
            return control.ask_if_starting(data_dir, {"command": "off"}) or state
        return state


def off_at_once(args: list[str]) -> bool:
    """Obey a plain ``tx off [SURVEY]`` before the command line is built, which takes a while."""
    if args[:2] != ["tx", "off"] or len(args) > 3 or args[-1].startswith("-"):
        return False
    off(Path(args[2] if args[2:] else os.environ.get(_SURVEY_VARIABLE) or _HERE))
    return True


def log(
    survey: Survey = _HERE,
    last: Annotated[int, typer.Option(min=0, help="How many entries; 0 for all.")] = 50,
    as_json: AsJson = False,
) -> None:
    """List what was ordered, sent and confirmed. The daemon need not be running."""
    from csemrt._store.reader import StoreReader
    from csemrt_daemon._transmitter.control import data_dir_of
    from csemrt_daemon._transmitter.wording import log_row

    with StoreReader.existing(data_dir_of(survey)) as store:
        entries = store.transmitter_log(last or -1)
    if as_json:
        print_json(entries)
    else:
        for when, user, event, details in map(log_row, entries):
            print(f"{when}  {user:10}  {event:14}  {details}".rstrip())


def emulate(
    tcp: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="In place of a pseudo-terminal.")
    ] = None,
    current: Annotated[
        float | None, typer.Option(metavar="AMPERES", help="The reading to report while on.")
    ] = None,
) -> None:
    """Answer the line protocol with no transmitter behind it, to rehearse on, until Ctrl-C."""
    import asyncio

    from csemrt_drivers.transmitters._emulator import emulate

    asyncio.run(emulate(tcp, current, lambda url: print(f'url = "{url}"', flush=True)))


def _order(
    waveform: str | None,
    period_s: float | None,
    gap_s: float | None,
    harmonics: str | None,
    at: str | None,
    until: str | None,
    for_s: float | None,
) -> dict[str, Any]:
    if until is not None and for_s is not None:
        raise CsemrtError("give --until or --for, not both")
    order: dict[str, Any] = {
        "waveform": waveform,
        "period_s": _seconds("--period", period_s),
        "switch_time_s": _seconds("--switch-time", gap_s),
        "for_s": _seconds("--for", for_s),
        "until_ns": until and time_ns("--until", until),
    }
    if at and at.startswith("+"):
        order["in_s"] = _seconds("--at", at)
    elif at:
        order["at_ns"] = time_ns("--at", at)
    if harmonics is not None:
        words = harmonics.replace(",", " ").split()
        if not words or not all(word.isdecimal() and 0 < int(word) <= 100_000 for word in words):
            raise CsemrtError(f"--harmonics {harmonics!r} must be whole numbers, such as 1,3,7")
        order["harmonics"] = list(map(int, words))
    return {key: value for key, value in order.items() if value is not None}


def _seconds(option: str, value: str | float | None) -> float | None:
    if value is None:
        return None
    try:
        seconds = float(value)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= 1e8:
        raise CsemrtError(f"{option} {value} must be a number of seconds, from 0 to 1e8")
    return seconds


def _ask(survey: Path, **request: Any) -> dict[str, Any]:
    from csemrt_daemon._transmitter.control import SOCKET_NAME, ask, data_dir_of

    return ask(data_dir_of(survey) / SOCKET_NAME, request)


def _print(state: dict[str, Any], as_json: bool, tables: bool = False) -> None:
    """Show a reply, and fail if it says that the command is not confirmed."""
    print_json(state) if as_json else _print_words(state, tables)
    if "error" in state:
        raise CsemrtError(state["error"])


def _print_words(state: dict[str, Any], tables: bool) -> None:
    from csemrt_daemon._transmitter.wording import HEADER, headline, schedule_rows

    print(headline(state))
    if rows := schedule_rows(state):
        print_table(HEADER, rows)
    coming = [*state["pending"], *state["planned"]] if tables else []
    for name, clock_hz, table in dict.fromkeys(
        (s["waveform"], s["clock_hz"], s["table"]) for s in coming if s["table"]
    ):
        text = table if len(table) < 2000 else f"{table[:200]}… (--json has it all)"
        print(f"{name}, in ticks of {clock_hz:g} Hz: {text}")
    for text in state["alarms"].values():
        print(f"ALARM: {text}")


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Schedule, arm and stop the transmitter.")
    for command in (status, plan, set_, cancel, arm, disarm, off, log, emulate):
        group.command(command.__name__.rstrip("_"))(command)
    app.add_typer(group, name="tx")
