"""What each address answers. Every function here runs on the worker thread."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from csemrt._core.errors import CsemrtError
from csemrt_daemon._web.source import Json, PageData, Query
from csemrt_daemon._web.views import response, signals, survey, transmitter
from csemrt_daemon._web.views.overview import overview
from csemrt_daemon._web.views.survey import alarms_panel, depth_panel, map_panel, running_panel
from csemrt_daemon._web.views.time_domain import time_domain, time_domain_panels
from csemrt_daemon._web.views.transmitter import current_panel, schedule_panel

Given = Mapping[str, str]
Route = Callable[[PageData, Given], object]

TRACE_S, LONGEST_TRACE_S = 120.0, 3600.0


def _trace(source: PageData, given: Given) -> Json:
    try:
        seconds = float(given.get("seconds") or TRACE_S)
    except ValueError:
        seconds = 0.0
    if not 0 < seconds <= LONGEST_TRACE_S:
        raise CsemrtError(f"seconds must be a number above 0, up to {LONGEST_TRACE_S:g}")
    return signals.trace(source, Query.parse(source, given), seconds)


def _alarms(source: PageData, given: Given) -> list[Json]:
    query = Query.parse(source, {"start": "1970-01-01", **given})
    return survey.alarm_log(source, query.start_ns, query.end_ns)


def _asking(answer: Callable[[PageData, Query], object]) -> Route:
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


def _recorded(source: PageData, query: Query) -> Query:
    """The query for a recorded channel: for a rotated component, the first of its kind."""
    channels = source.stream(query.station).channels
    if query.channel in (None, *(channel.name for channel in channels)):
        return query
    kind = "magnetic" if str(query.channel).startswith("B_") else "electric"
    return replace(query, channel=next((c.name for c in channels if c.kind == kind), None))


def _response_part(source: PageData, query: Query) -> list[Json | None]:
    answer = response.response(source, query)
    panels = [response.curves_panel(answer, query.axis), response.ranges_panel(answer)]
    return [*panels, *time_domain_panels(time_domain(source, _recorded(source, query)))]


def _live_part(source: PageData, query: Query) -> list[Json | None]:
    answer = signals.trace(source, _recorded(source, query), TRACE_S)
    return [signals.trace_panel(answer), running_panel(source.latest.get(query.station))]


def _spectra_part(source: PageData, query: Query) -> list[Json | None]:
    answer = signals.spectrum(source, _recorded(source, query))
    return [signals.spectrum_panel(answer), signals.spectrogram_panel(answer)]


def _transmitter_part(source: PageData, query: Query) -> list[Json | None]:
    answer = transmitter.transmitter(source)
    return [current_panel(answer), schedule_panel(answer["schedule"])]


def _map_part(source: PageData, query: Query) -> list[Json | None]:
    track = survey.track(source, query)
    states = {each["station"]: each["state"] for each in overview(source)["receivers"]}
    return [map_panel(track, states, height=520), depth_panel(track)]


def _part(panels: Callable[[PageData, Query], list[Json | None]]) -> Route:
    return _asking(lambda source, query: [panel for panel in panels(source, query) if panel])


# The page's own requests. Unlike the API, they may change with the page.
PARTS: dict[str, Route] = {
    "response": _part(_response_part),
    "live": _part(_live_part),
    "spectra": _part(_spectra_part),
    "transmitter": _part(_transmitter_part),
    "map": _part(_map_part),
    "alarms": _part(lambda source, _: [alarms_panel(survey.alarm_log(source))]),
}
