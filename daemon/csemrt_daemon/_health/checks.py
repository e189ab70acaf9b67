"""The checks of streams, stacks, navigation, links and the disk. `status.CHECKS` lists them."""

from collections import Counter, defaultdict
from dataclasses import asdict

from csemrt._core.settings import Station
from csemrt._core.utc import NS
from csemrt._navigation.track import STALE
from csemrt_daemon._health.state import DaemonState, Findings
from csemrt_daemon._health.streams import StationArrivals
from csemrt_daemon._system.logs import Throttle, log

_NEVER_HEARD_S = 10.0
_ALL_SILENT_S = 60.0
_MISDATED_SHOWN_S = 60.0
# Judgements. Channels that are sent apart have all come by then, and a backlog has drained.
_LASTING_S = 10.0
_APART_S = 60.0
_NO_FIX_S = 60.0
_UNHEARD_SENTENCES = 300  # a minute or so of a feed, in which any beacon would have answered
_LINK_GRACE_S = 2.0
_STORE_OVERHEAD = 1.5  # the store's bytes for each byte of samples, for blocks of about a second
_MOST_CHANNELS_NAMED, _MOST_NAMED = 8, 3

_OF_A_RECEIVER = {
    "gap": "samples are missing",
    "clock_step": "the clock stepped back, and two versions of some samples came",
    "clipped": "the signal is clipped",
    "flat": "the signal is flat",
    "burst": "bursts of noise have spoilt much of the stack",
}
_OF_THE_CURRENT = {
    "no_current": "the current is missing from the stacks of",
    "current_clipped": "the current is clipped in the stacks of",
}

_Flagged = set[tuple[str, str]]
"""Pairs of a flag and the channel that has it."""


class ArrivalCheck:
    """Finds stations that are silent, misdated, or sending at a rate that cannot be stacked."""

    def run(self, state: DaemonState, found: Findings) -> None:
        now, alarms = state.now, found.alarms
        for name, arrivals in state.arrivals.items():
            overdue_s = arrivals.overdue_s(now)
            if arrivals.last and overdue_s > 0:
                alarms["silent", name] = f"{name} has sent nothing for {now - arrivals.heard:.0f} s"
            elif overdue_s > _NEVER_HEARD_S:
                alarms["silent", name] = f"{name} has not been heard since the daemon started"
            if arrivals.unfit:
                text = "sample rate is too low or too high for the waveform's period"
                alarms["unfit_rate", name] = f"{name}'s {text}"
            if now - arrivals.misdated_at < _MISDATED_SHOWN_S:
                text = "sent a block dated far ahead of the rest: check its clock"
                alarms["misdated", name] = f"{name} {text}"
        if all(each.overdue_s(now) > _ALL_SILENT_S for each in state.arrivals.values()):
            alarms["no_data", None] = "No station is sending"


class SurveyMatchCheck:
    """Finds streams that arrive well, and cannot be stacked because they defy the survey file."""

    def __init__(self) -> None:
        self._since: dict[tuple[str, str], float] = {}

    def run(self, state: DaemonState, found: Findings) -> None:
        settings, now = state.survey.settings, state.now
        live = {n: a for n, a in state.arrivals.items() if a.last and a.overdue_s(now) <= 0}
        transmitter, faults = settings.transmitter.stream, {}
        for station in transmitter, *settings.receivers:
            if own := live.get(station.name):
                faults["missing_channel", station.name] = _missing(station, own)
                if station is not transmitter and (source := live.get(transmitter.name)):
                    faults["out_of_step", station.name] = _apart(station, own, transmitter, source)
        self._since = {key: self._since.get(key, now) for key, text in faults.items() if text}
        for key, since in self._since.items():
            if (text := faults[key]) and now - since > _LASTING_S + 2 * live[key[1]].usual_pause_s:
                found.alarms[key] = text


def _missing(station: Station, arrivals: StationArrivals) -> str | None:
    sent = {name for names in arrivals.parts for name in names}
    if missing := [channel.name for channel in station.channels if channel.name not in sent]:
        lacks, has = (", ".join(names[:_MOST_CHANNELS_NAMED]) for names in (missing, sorted(sent)))
        return f"{station.name} has sent no channel named {lacks}: it sends {has}"
    return None


def _apart(
    station: Station, own: StationArrivals, transmitter: Station, source: StationArrivals
) -> str | None:
    if not (own.last and source.last):
        return None
    lead_ns = station.clock.true_ns(own.last.end_ns) - transmitter.clock.true_ns(source.last.end_ns)
    usual_s = max(own.usual_pause_s, source.usual_pause_s)
    longest_s = max(len(block.data) / block.rate_hz for block in (own.last, source.last))
    if abs(lead_ns) / NS <= _APART_S + usual_s + longest_s:
        return None
    way, cause = ("ahead of", "clocks") if lead_ns > 0 else ("behind", "clocks and the link")
    return (
        f"{station.name}'s samples are {abs(lead_ns) / NS:,.0f} s {way} the current's: "
        f"check the {cause}"
    )


class StackFlagCheck:
    """Raises an alarm while a receiver's running stacks carry a flag that calls for action."""

    def __init__(self) -> None:
        self._latest: dict[str, _Flagged] = {}
        self._first_ns: dict[str, int] = {}
        self._clock_steps: Counter[str] = Counter()

    def run(self, state: DaemonState, found: Findings) -> None:
        settings, lately = state.survey.settings, self._take(state)
        stations = sorted(self._latest.keys() & settings.by_name.keys())
        shown = {station: self._latest[station] | lately[station] for station in stations}
        for station, flagged in shown.items():
            channels = defaultdict(list)
            for flag, name in sorted(flagged):
                channels[flag].append(name)
            for flag in channels.keys() & _OF_A_RECEIVER.keys():
                names = ", ".join(channels[flag])
                found.alarms[flag, station] = f"{station} {names}: {_OF_A_RECEIVER[flag]}"
            steps = self._clock_steps[station]
            found.streams[station] = {"clipped": channels["clipped"], "clock_steps": steps}
        source = settings.transmitter.stream.name
        for flag, meaning in _OF_THE_CURRENT.items():  # once, and not for each receiver
            if hit := [name for name in stations if any(f == flag for f, _ in shown[name])]:
                more = f" and {len(hit) - _MOST_NAMED} more" if hit[_MOST_NAMED:] else ""
                named = ", ".join(hit[:_MOST_NAMED])
                found.alarms[flag, source] = f"{source}: {meaning} {named}{more}"

    def _take(self, state: DaemonState) -> defaultdict[str, _Flagged]:
        """Note the running stacks, and return all that each station's have been flagged with."""
        lately: defaultdict[str, _Flagged] = defaultdict(set)
        for stack in state.running:
            station = stack.station
            # A stream's first minute lacks what came before it, and the current's gaps are its own.
            starting = stack.start_ns < self._first_ns.setdefault(station, stack.end_ns)
            flagged = {
                (flag, name)
                for name, channel in stack.channels.items()
                for flag in channel.flags
                if not (starting and flag in ("gap", "no_current"))
                and not (flag == "gap" and "no_current" in channel.flags)
            }
            if _stepped(flagged) and not _stepped(self._latest.get(station, set())):
                self._clock_steps[station] += 1
            self._latest[station] = flagged
            lately[station] |= flagged
        return lately


def _stepped(flagged: _Flagged) -> bool:
    return any(flag == "clock_step" for flag, _ in flagged)


class NavigationCheck:
    """Says where the antenna is, and which stations' navigation is stale."""

    def __init__(self) -> None:
        self._stale: dict[str, bool] = {}
        self._latest_ns: int | None = None

    def run(self, state: DaemonState, found: Findings) -> None:
        for stack in state.running:
            self._stale[stack.station], self._latest_ns = STALE in stack.flags, stack.centre_ns
        navigator, t_ns = state.navigator, self._latest_ns
        antenna = navigator.transmitter
        lost = t_ns is not None and STALE in navigator.pose(antenna, t_ns).flags
        if lost:
            found.alarms[STALE, antenna] = "The antenna's navigation is stale"
        for station, stale in self._stale.items():
            if stale and not lost and station != antenna and station in navigator.sites:
                found.alarms[STALE, station] = f"{station}'s navigation is stale"
        track = navigator.tracks.get(antenna)
        fix_ns = track.latest_ns if track else None
        pose = None if fix_ns is None else navigator.pose(antenna, fix_ns).pose
        silent = state.antenna_heard is None or state.now - state.antenna_heard > _NO_FIX_S
        line = None if t_ns is None else navigator.lines.at(t_ns)
        found.status["navigation"] = {
            "state": "none" if fix_ns is None else "stale" if lost or silent else "live",
            "fix_ns": fix_ns,
            "pose": pose and asdict(pose),
            "line": line and line.name,
        }


class NmeaCheck:
    """Finds NMEA feeds and logs that are down, or that give no fix."""

    def run(self, state: DaemonState, found: Findings) -> None:
        if state.nmea is None:
            return
        faults, lost, counts = state.nmea
        if faults:
            named = ", ".join(f"{source} ({fault})" for source, fault in faults.items())
            found.alarms["nmea_down", None] = f"No navigation from {named}"
        if lost:
            text = f"No acoustic fixes for {', '.join(lost)}: placed by layback"
            found.alarms["beacon_lost", None] = text
        if counts["sentences"] >= _UNHEARD_SENTENCES and not counts["fixes"]:
            causes = [
                key.replace("_", " ") for key, n in counts.items() if n and key != "sentences"
            ]
            text = f"NMEA arrives but has given no fix: {', '.join(causes) or 'no position in it'}"
            found.alarms["nmea_unusable", None] = text
        found.counters |= {f"nmea_{name}": count for name, count in counts.items()}


class LinkCheck:
    """Finds inputs and outputs that are down, and counts the keys that they refuse."""

    def __init__(self) -> None:
        self._down_since: dict[str, float] = {}
        self._strangers: dict[str, int] = {}
        self._throttle = Throttle()

    def run(self, state: DaemonState, found: Findings) -> None:
        troubles = {link.name: trouble for link in state.links if (trouble := link.trouble)}
        self._down_since = {name: self._down_since.get(name, state.now) for name in troubles}
        if down := [
            n for n, since in self._down_since.items() if state.now - since > _LINK_GRACE_S
        ]:
            named = ", ".join(f"{name} ({troubles[name]})" for name in down)
            found.alarms["link_down", None] = f"No connection to {named}"
        for link in state.links:
            if link.strangers > self._strangers.get(link.name, 0):
                self._strangers[link.name] = link.strangers
                if self._throttle.allows(link.name):
                    log.warning("refused a key that is not among allowed_keys", link=link.name)
        found.counters["strangers"] = sum(self._strangers.values())


class DiskCheck:
    """Warns of a disk that is filling or full, and of files that are damaged or were deleted."""

    def run(self, state: DaemonState, found: Findings) -> None:
        refusal, free, damaged, deleted = state.disk
        if refusal:
            text = f"Nothing is being stored or acknowledged: the disk refuses ({refusal})"
            found.alarms["disk_full", None] = text
        rate = _STORE_OVERHEAD * sum(each.bytes_per_s for each in state.arrivals.values())
        hours, limits = (
            free / rate / 3600 if free is not None and rate else None,
            state.survey.file.store,
        )
        if free is not None and (
            free < limits.warn_gb * 1e9 or (hours and hours < limits.warn_hours)
        ):
            lasting = "" if hours is None else f", enough for about {hours:.1f} h"
            text = f"{free / 1e9:.1f} GB of space left{lasting}: move sealed raw files off"
            found.alarms["disk_low", None] = f"The disk has {text}"
        if damaged:
            more = f"; and {len(damaged) - _MOST_NAMED} more" if damaged[_MOST_NAMED:] else ""
            named = "; ".join(damaged[:_MOST_NAMED])
            found.alarms["damaged_file", None] = f"Damaged, and kept: {named}{more}"
        if deleted:
            found.alarms["file_deleted", None] = (
                f"Deleted, and put back with every fix, line and log entry: {', '.join(deleted)}. "
                "If stacks are missing, run csemrt process"
            )
        found.status["store"] = {"free_bytes": free, "hours_left": hours}
