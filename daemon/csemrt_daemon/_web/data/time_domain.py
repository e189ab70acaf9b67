"""A channel's latest step and impulse responses."""

from csemrt._utc import iso
from csemrt_daemon._web.query import Json, Query
from csemrt_daemon._web.source import Source, Unknown

_SHOWN, _SEARCHED = 3, 12
_TRACES = ("step", "step_sigma", "impulse", "impulse_sigma")


def time_domain(source: Source, query: Query) -> Json:
    """The last few stacks in the span that have an estimate, oldest first."""
    if query.station not in source.settings.by_name:
        raise Unknown(f"{query.station} is not a receiver")
    channel = source.channel(query.station, query.channel)
    stacks: list[Json] = []
    span = query.start_ns, query.end_ns
    for start_ns, _ in reversed(source.store.stack_revisions(query.station, *span, _SEARCHED)):
        response = (source.store.stack_message(query.station, start_ns) or {}).get("response")
        found = response and response["channels"].get(channel.name)
        if response and found and found["windows"] and len(stacks) < _SHOWN:
            stacks.append(
                {
                    "start": iso(start_ns),
                    **{key: response[key] for key in ("times_s", "bandwidth_hz", "moved_m")},
                    **{key: found[key] for key in _TRACES},
                    "flags": list(dict.fromkeys([*found["flags"], *response["flags"]])),
                }
            )
    names = {"station": query.station, "channel": channel.name}
    return names | {"units": channel.tf_units, "stacks": stacks[::-1]}
