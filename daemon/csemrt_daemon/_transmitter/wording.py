"""The transmitter's state and its journal, in words for the operator."""

from typing import Any

from csemrt._core.utc import NS, iso

HEADER = ("From (UTC)", "Waveform", "Period (s)", "Harmonics", "State")

_Map = dict[str, Any]


def headline(state: _Map) -> str:
    who = "No driver: the schedule only declares what the transmitter does"
    if state["driver"]:
        link = f"link {state['link']}" if state["link"] else "no daemon"
        who = f"Driver {state['driver']}, {link}, {'ARMED' if state['armed'] else 'disarmed'}"
    line = f"{who}. It is {iso(state['t_ns'] // NS * NS)}."
    measured, since_ns = state["measured"], (state["running"] or {}).get("from_ns")
    if measured and measured["t_ns"] > (since_ns or 0):  # or it is of what ran before
        line += f"\nCurrent at {iso(measured['t_ns'] // NS * NS)}: {measured['current_a']:.4g} A"
        if measured["match"] is not None:
            line += f", {measured['match']:.0%} like the table"
        if measured["offset_s"] is not None:
            line += f", {measured['offset_s'] * 1e3:+z.0f} ms from it"
        line += "."
    return line


def schedule_rows(state: _Map) -> list[tuple[str, ...]]:
    running = "running" if state["link"] == "up" else "last known"
    planned = "to be sent" if state["armed"] else "sent if armed"
    if not state["driver"]:
        running = planned = "declared"
    groups = [
        ([state["running"]] if state["running"] else [], running),
        (state["pending"], "uploaded" if state["link"] == "up" else "may be held"),
        (state["planned"], planned),
    ]
    return [
        (
            "the start" if s["from_ns"] is None else _time(s["from_ns"]),
            s["waveform"],
            f"{s['period_s']:g}" if s["period_s"] else "",
            ",".join(map(str, s["harmonics"])),
            word,
        )
        for entries, word in groups
        for s in entries
    ]


def log_row(entry: _Map) -> tuple[str, ...]:
    event, command = entry["event"], entry.get("command", "")
    running_ns = entry.get("running_ns", -1)
    details = [
        ("now " if change["from_ns"] == running_ns else "") + _change(change)
        for change in entry.get("settings", ())
        if change["from_ns"] >= running_ns
    ]
    details += [f"the order for {iso(t_ns)}" for t_ns in entry.get("cancelled", ())]
    if event == "started":
        details.append(f"driver {entry['driver'] or 'none'}")
    if event == "clock":
        details.append(f"it read {_time(entry['seen_ns'])}, and then {_time(entry['clock_ns'])}")
    if event == "sent" and command == "upload" and not details:
        details.append("an empty queue")
    details += [entry[key] for key in ("error", "reason") if entry.get(key)]
    if event == "command":
        event = "refused" if entry.get("error") else "ordered"
    when = iso(entry["t_ns"] // NS * NS)
    return when, entry.get("user", ""), f"{event} {command}".strip(), "; ".join(details)


def _change(change: _Map) -> str:
    period = f" at {change['period_s']:g} s" if change["period_s"] else ""
    return f"{change['waveform']}{period} from {_time(change['from_ns'])}"


def _time(t_ns: int) -> str:
    return iso(t_ns // 1_000_000 * 1_000_000)
