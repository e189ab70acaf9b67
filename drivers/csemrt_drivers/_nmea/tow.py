"""From the ship's sentences to fixes of what it tows."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from csemrt._core.errors import CsemrtError
from csemrt._core.records import Fix
from csemrt._core.utc import NS
from csemrt._navigation.projection import Point, Projection, bearing, moved
from csemrt._navigation.track import FRESH_NS, MAX_GAP_NS, Track
from csemrt_drivers._nmea import sentences
from csemrt_drivers._nmea.dating import Calendar
from csemrt_drivers._nmea.sentences import (
    Beacon,
    Course,
    Heading,
    ShipPosition,
    Timed,
    UnusableSentenceError,
)

# Judgements, for a ship at a few knots.
BEACON_SILENCE_NS = 60 * NS  # several missed pings: the layback takes over
MIN_INTERVAL_NS = 9 * NS // 10  # one ship's position a second is plenty
MIN_CABLE_M = 50.0  # nearer than this, the bearing to the ship is mostly scatter
MAX_CABLE_M = 20_000.0  # beyond the reach of any acoustic system


@dataclass(frozen=True, slots=True)
class TowedStation:
    """How a towed station is located.

    ``beacon`` names its transponder, and its centre trails that by ``behind_beacon_m``. With no
    acoustic fixes, its centre is ``layback_m`` (horizontally) from the ship, at ``depth_m``.
    """

    station: str
    beacon: str | None = None
    behind_beacon_m: float = 0.0
    layback_m: float | None = None
    depth_m: float = 0.0


@dataclass(slots=True)
class _Body:
    """What is last known of a towed station."""

    towed: TowedStation
    layback_m: float | None
    depth_m: float
    place: Point | None = None
    placed_ns: int = 0
    seen_ns: int | None = None
    by_layback: bool = False


class TowTracker:
    """Reads the lines of all the ship's feeds, in time order, and gives fixes on the map.

    A station under layback is dragged: it moves straight towards the ship, just enough to keep
    its distance. So it cuts corners as a real tow does, and does not swing when the ship yaws.
    Every line is counted in ``counters``: as ``sentences``, and again under a cause if dropped.
    """

    def __init__(
        self, projection: Projection, towed: Iterable[TowedStation], calendar: Calendar
    ) -> None:
        self._projection = projection
        self._calendar = calendar
        self._bodies = [_Body(each, each.layback_m, each.depth_m) for each in towed]
        self._ship = Track(capacity=600)
        self._ship_ns = 0
        self._north_deg, self._scale = 0.0, 1.0
        self._bearings: dict[type[Heading | Course], tuple[float, int | None]] = {}
        self.counters: Counter[str] = Counter()

    @property
    def beacons_lost(self) -> list[str]:
        """The stations that should have acoustic fixes, and are being placed by layback."""
        return [b.towed.station for b in self._bodies if b.towed.beacon and b.by_layback]

    def read(self, line: str) -> list[Fix]:
        if not line.strip():
            return []
        self.counters["sentences"] += 1
        try:
            fixes = self._take(sentences.parse(line), sentences.logged_ns(line))
        except UnusableSentenceError as cause:
            self.counters[str(cause)] += 1
            return []
        except CsemrtError:
            self.counters["off_map"] += 1
            return []
        self.counters["fixes"] += len(fixes)
        if self._calendar.rollovers:
            self.counters["week_rollover"] = self._calendar.rollovers
        return fixes

    def _take(self, reading: sentences.Reading | None, logged_ns: int | None) -> list[Fix]:
        if isinstance(reading, Heading | Course):
            self._bearings[type(reading)] = reading.true_deg, self._calendar.now(logged_ns)
        elif isinstance(reading, Timed):
            t_ns = self._calendar.resolve(reading, logged_ns)
            for kind, (true_deg, seen_ns) in self._bearings.items():
                if seen_ns is None:  # it came before anything told the time
                    self._bearings[kind] = true_deg, t_ns
            if isinstance(reading, ShipPosition):
                return self._take_ship(reading, t_ns)
            if isinstance(reading, Beacon):
                return self._take_beacon(reading, t_ns)
        return []

    def _grid_bearing(self, t_ns: int, *kinds: type[Heading | Course]) -> float | None:
        """The first fresh bearing of these kinds, from grid north."""
        for kind in kinds:
            true_deg, seen_ns = self._bearings.get(kind, (0.0, None))
            if seen_ns is not None and abs(t_ns - seen_ns) <= FRESH_NS:
                return (true_deg + self._north_deg) % 360
        return None

    def _take_ship(self, ship: ShipPosition, t_ns: int) -> list[Fix]:
        if ship.course_deg is not None:
            self._bearings[Course] = ship.course_deg, t_ns
        if -FRESH_NS < t_ns - self._ship_ns < MIN_INTERVAL_NS:
            return []  # GGA, GLL and RMC repeat one another
        place = self._projection.to_map(ship.lat_deg, ship.lon_deg)
        self._north_deg, self._scale = self._projection.true_north(ship.lat_deg, ship.lon_deg)
        self._ship_ns = t_ns
        self._ship.add(Fix(station="", t_ns=t_ns, east_m=place[0], north_m=place[1], depth_m=0))
        return [fix for body in self._bodies if (fix := self._drag(body, place, t_ns))]

    def _drag(self, body: _Body, ship: Point, t_ns: int) -> Fix | None:
        if body.layback_m is None:
            return None
        if body.towed.beacon:
            if body.seen_ns is None:
                body.seen_ns = t_ns  # give the first ping time to come
            if abs(t_ns - body.seen_ns) <= BEACON_SILENCE_NS:
                return None
        layback_m = body.layback_m * self._scale
        recent = abs(t_ns - body.placed_ns) <= MAX_GAP_NS
        if body.place and recent and layback_m >= MIN_CABLE_M:
            azimuth_deg: float | None = bearing(body.place, ship)
            layback_m = min(layback_m, math.dist(body.place, ship))  # a slack cable cannot push
        else:
            azimuth_deg = self._ahead(t_ns)
        if azimuth_deg is None and layback_m:
            self.counters["no_heading"] += 1
            return None
        body.by_layback = True
        return _fix(body, t_ns, moved(ship, azimuth_deg or 0.0, -layback_m), azimuth_deg)

    def _ahead(self, t_ns: int) -> float | None:
        """The ship's direction: by its gyro, or its reported course, or its own track."""
        reported_deg = self._grid_bearing(t_ns, Heading, Course)
        pose = self._ship.at(t_ns).pose
        return pose.azimuth_deg if reported_deg is None and pose else reported_deg

    def _take_beacon(self, beacon: Beacon, t_ns: int) -> list[Fix]:
        bodies = [body for body in self._bodies if body.towed.beacon == beacon.name]
        if not bodies:
            raise UnusableSentenceError("other_beacon")
        pose = self._ship.at(t_ns).pose
        ship = (pose.east_m, pose.north_m) if pose else None
        place = self._beacon_place(beacon, ship, t_ns)
        cable_m = math.dist(place, ship) if ship else 0.0
        if cable_m > MAX_CABLE_M:
            raise UnusableSentenceError("off_map")
        # An antenna streams along its cable, whichever way the ship crabs.
        azimuth_deg = bearing(place, ship) if ship and cable_m >= MIN_CABLE_M else self._ahead(t_ns)
        fixes = []
        for body in bodies:
            behind_m = body.towed.behind_beacon_m * self._scale
            if azimuth_deg is None and behind_m:
                self.counters["no_heading"] += 1
                continue
            centre = moved(place, azimuth_deg or 0.0, -behind_m)
            body.seen_ns, body.by_layback, body.depth_m = t_ns, False, beacon.depth_m
            if ship and body.layback_m is not None:
                # Should the beacon fall silent, the layback carries on from here with no jump.
                body.layback_m = math.dist(centre, ship) / self._scale
            fixes.append(_fix(body, t_ns, centre, azimuth_deg))
        return fixes

    def _beacon_place(self, beacon: Beacon, ship: Point | None, t_ns: int) -> Point:
        if beacon.frame == "globe":
            if ship is None:
                self._north_deg, self._scale = self._projection.true_north(beacon.y, beacon.x)
            return self._projection.to_map(beacon.y, beacon.x)
        if beacon.frame == "map":
            return beacon.x, beacon.y
        if ship is None:
            raise UnusableSentenceError("no_ship_position")
        frame_deg = self._grid_bearing(t_ns, Heading) if beacon.frame == "bow" else self._north_deg
        if frame_deg is None:
            raise UnusableSentenceError("no_heading")
        azimuth_deg = frame_deg + bearing((0, 0), (beacon.x, beacon.y))
        return moved(ship, azimuth_deg, math.hypot(beacon.x, beacon.y) * self._scale)


def _fix(body: _Body, t_ns: int, place: Point, azimuth_deg: float | None) -> Fix:
    body.place, body.placed_ns = place, t_ns
    return Fix(
        station=body.towed.station,
        t_ns=t_ns,
        east_m=place[0],
        north_m=place[1],
        depth_m=body.depth_m,
        azimuth_deg=azimuth_deg,
    )
