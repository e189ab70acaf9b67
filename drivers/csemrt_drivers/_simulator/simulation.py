"""The samples and fixes of a scene, a second at a time."""

import cmath
import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from csemrt._core.arrays import Complex, Real
from csemrt._core.records import Block, Fix
from csemrt._core.utc import NS
from csemrt.waveforms import SwitchTable
from csemrt_drivers._simulator.earth import ALTITUDE_M, HIGHEST_HZ, SEAFLOOR_M, Earth
from csemrt_drivers._simulator.noise import NoiseGenerator
from csemrt_drivers._simulator.scene import Scene, SimulatedSensor
from csemrt_drivers.transmitters._protocol import Change

_PASSBAND = 0.45  # of the sample rate: an ideal anti-alias filter


class Simulation:
    """Generates a scene's samples and fixes.

    The field at each instant is the steady one for where the antenna then is.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.seconds = 0
        self.sensors = [(site, sensor) for site in scene.sites for sensor in site.sensors]
        self._directions = np.array([_direction(sensor) for _, sensor in self.sensors])
        self._places = np.array([site.place for site in scene.sites])
        self._site_of = [index for index, site in enumerate(scene.sites) for _ in site.sensors]
        self._gains = np.array([sensor.gain for _, sensor in self.sensors])
        self._noise = NoiseGenerator(scene, self._directions)
        self._table: SwitchTable | None = None

    @property
    def now_ns(self) -> int:
        """When the next second starts."""
        return self.scene.start_ns + self.seconds * NS

    def true_tf(self, t_ns: int, freqs_hz: Real) -> Complex:
        """What a perfect engine would find, as [sensor, frequency]."""
        earth = Earth(freqs_hz, self.scene.antenna.length_m)
        return self._tf(earth, (t_ns - self.scene.start_ns) / NS)

    def step(self, changes: Sequence[Change] | None = None) -> list[Block | Fix]:
        """The next second: a fix, the current, and a block from each site.

        ``changes``, in order, say what the transmitter does in it; by default, the scene's table.
        """
        scene, antenna = self.scene, self.scene.antenna
        first, last = (math.ceil((self.seconds + k) * scene.rate_hz) for k in (0, 1))
        t = np.arange(first, last) / scene.rate_hz - self.seconds
        current, fields = np.zeros(len(t)), np.zeros((len(t), len(self.sensors)))
        for change in [Change(antenna.origin_ns, antenna.table)] if changes is None else changes:
            since = t >= (change.from_ns - self.now_ns) / NS
            current[since], fields[since] = self._transmit(change, t[since])
        samples = (fields + self._noise.take(len(t))) * self._gains
        streams = [(antenna.station, [antenna.channel], antenna.gain * current[:, None])]
        for site in scene.sites:
            own, samples = np.hsplit(samples, [len(site.sensors)])
            streams.append((site.station, [sensor.name for sensor in site.sensors], own))
        t0_ns = scene.start_ns + round(first * NS / scene.rate_hz)
        self.seconds += 1
        blocks = [
            Block(station, tuple(channels), t0_ns, scene.rate_hz, data.astype("<f4"))
            for station, channels, data in (streams if len(t) else ())
        ]
        return [self._fix(), *blocks]

    def _transmit(self, change: Change, t: Real) -> tuple[Real | float, Real | float]:
        """The current, and the fields [sample, sensor], at times within this second."""
        if change.table is None:
            return 0.0, 0.0
        if change.table != self._table:
            self._load(change.table)
        into_period_s = (self.now_ns - change.from_ns) % change.table.period_ns / NS
        waves = self._amperes * np.exp(2j * np.pi * np.outer(into_period_s + t, self._freqs_hz))
        before, after = self._tf_at(self.seconds), self._tf_at(self.seconds + 1)
        fields = (waves @ before.T).real + t[:, None] * (waves @ (after - before).T).real
        return waves.sum(axis=1).real, fields * self.scene.antenna.length_m

    def _load(self, table: SwitchTable) -> None:
        """Find the table's Fourier series, by integrating over each segment."""
        highest_hz = min(_PASSBAND * self.scene.rate_hz, HIGHEST_HZ)
        harmonics = np.arange(1, math.floor(highest_hz * table.period_s) + 1)
        ticks, levels = np.array(table.segments).T
        share = ticks / ticks.sum()
        middle = np.cumsum(share) - share / 2
        series = [levels @ share] + [
            2 * (levels * share * np.sinc(k * share)) @ np.exp(-2j * np.pi * k * middle)
            for k in harmonics
        ]
        present = np.flatnonzero(np.abs(series) > 1e-9)
        self._freqs_hz = present / table.period_s
        self._amperes = self.scene.antenna.peak_a * np.array(series, complex)[present]
        earth = Earth(self._freqs_hz, self.scene.antenna.length_m)
        self._tf_at = lru_cache(2)(partial(self._tf, earth))
        self._table = table

    def _tf(self, earth: Earth, time_s: float) -> Complex:
        place, heading = self.scene.course.at(time_s)
        relative = (self._places - place) / heading
        fields = earth.fields(relative.real, relative.imag)[self._site_of]
        cos, sin = heading.real, heading.imag
        to_map = np.kron(np.eye(2), [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        tf: Complex = np.einsum("sc,scf->sf", self._directions @ to_map, fields)
        return tf

    def _fix(self) -> Fix:
        place, heading = self.scene.course.at(self.seconds)
        return Fix(
            station=self.scene.antenna.station,
            t_ns=self.now_ns,
            east_m=place.imag,
            north_m=place.real,
            depth_m=SEAFLOOR_M - ALTITUDE_M,
            azimuth_deg=math.degrees(cmath.phase(heading)) % 360,
            dip_deg=0.0,
            altitude_m=ALTITUDE_M,
        )


def _direction(sensor: SimulatedSensor) -> list[float]:
    """Its share of E, and then of B, to the north, east and down."""
    azimuth, dip = math.radians(sensor.azimuth_deg), math.radians(sensor.dip_deg)
    unit = [math.cos(azimuth) * math.cos(dip), math.sin(azimuth) * math.cos(dip), math.sin(dip)]
    return [0.0, 0.0, 0.0, *unit] if sensor.magnetic else [*unit, 0.0, 0.0, 0.0]
