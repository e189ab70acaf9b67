"""What each address answers. Every function here runs on the worker thread."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from csemrt._errors import CsemrtError
from csemrt_daemon._web.data import response, signals, survey, transmitter
from csemrt_daemon._web.data.overview import overview
from csemrt_daemon._web.data.time_domain import time_domain
from csemrt_daemon._web.panels import response as response_panels
from csemrt_daemon._web.panels import signals as signal_panels
from csemrt_daemon._web.panels import survey as survey_panels
from csemrt_daemon._web.panels.time_domain import responses
from csemrt_daemon._web.query import Json, Query
from csemrt_daemon._web.source import Source

Given = Mapping[str, str]
Route = Callable[[Source, Given], object]

TRACE_S, LONGEST_TRACE_S = 120.0, 3600.0


def _trace(source: Source, given: Given) -> Json:
    try:
        seconds = float(given.get("seconds") or TRACE_S)
    except ValueError:
        seconds = 0.0
    if not 0 < seconds <= LONGEST_TRACE_S:
        raise CsemrtError(f"seconds must be a number above 0, up to {LONGEST_TRACE_S:g}")
    return signals.trace(source, Query.parse(source, given), seconds)


def _alarms(source: Source, given: Given) -> list[Json]:
    query = Query.parse(source, {"start": "1970-01-01", **given})
    return survey.alarm_log(source, query.start_ns, query.end_ns)


def _asking(answer: Callable[[Source, Query], object]) -> Route:
    return lambda source, given: answer(source, Query.parse(source, given))


API: dict[str, Route] = {
    "survey": lambda source, _: survey.description(source),
    "overview": lambda source, _: overview(source),
    "alarms": _alarms,
    "track": _asking(survey.track),
    "transmitter": lambda source, _: transmitter.transmitter(source),
    "stations/{station}/response": _asking(response.response),
    "stations/{station}/time-domain": _asking(time_domain),
    "stations/{station}/trace": _trace,
    "stations/{station}/spectrum": _asking(signals.spectrum),
}


def _recorded(source: Source, query: Query) -> Query:
    """A rotated component has no samples of its own: show the first channel of its kind."""
    channels = source.stream(query.station).channels
    if query.channel in (None, *(channel.name for channel in channels)):
        return query
    kind = "magnetic" if str(query.channel).startswith("B_") else "electric"
    return replace(query, channel=next((c.name for c in channels if c.kind == kind), None))


def _response_part(source: Source, query: Query) -> list[Json | None]:
    answer = response.response(source, query)
    panels = [response_panels.curves(answer, query.axis), response_panels.ranges(answer)]
    return [*panels, *responses(time_domain(source, _recorded(source, query)))]


def _live_part(source: Source, query: Query) -> list[Json | None]:
    answer = signals.trace(source, _recorded(source, query), TRACE_S)
    return [signal_panels.trace(answer), survey_panels.running(source.latest.get(query.station))]


def _spectra_part(source: Source, query: Query) -> list[Json | None]:
    answer = signals.spectrum(source, _recorded(source, query))
    return [signal_panels.spectrum(answer), signal_panels.spectrogram(answer)]


def _transmitter_part(source: Source, query: Query) -> list[Json | None]:
    answer = transmitter.transmitter(source)
    return [survey_panels.current(answer), survey_panels.schedule(answer["schedule"])]


def _map_part(source: Source, query: Query) -> list[Json | None]:
    track = survey.track(source, query)
    states = {each["station"]: each["state"] for each in overview(source)["receivers"]}
    return [survey_panels.chart(track, states, height=520), survey_panels.depth(track)]


def _part(panels: Callable[[Source, Query], list[Json | None]]) -> Route:
    return _asking(lambda source, query: [panel for panel in panels(source, query) if panel])


# The page's own requests. Unlike the API, they may change with the page.
PARTS: dict[str, Route] = {
    "response": _part(_response_part),
    "live": _part(_live_part),
    "spectra": _part(_spectra_part),
    "transmitter": _part(_transmitter_part),
    "map": _part(_map_part),
    "alarms": _part(lambda source, _: [survey_panels.alarms(survey.alarm_log(source))]),
}
