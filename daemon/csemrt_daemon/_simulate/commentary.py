"""What the demo prints: each stack beside its true value, and alarms as they come and go."""

import numpy as np
from rich.console import Console

from csemrt._records import Stack
from csemrt._utc import to_datetime
from csemrt.client import Message
from csemrt_daemon._cli.output import print_json
from csemrt_daemon._cli.spelling import polar
from csemrt_drivers._simulator.simulation import Simulation

_ROW = "{:<5} {:<3} {:>6} {:>17} {:>17} {:>7} {:>7} {:>7}  {}"
_HEADER = ("UTC", "", "offset", "stack", "true", "σ", "error", "cleaned", "")


class Commentary:
    """Follows the first channel of each station but the references."""

    def __init__(
        self, simulation: Simulation, references: list[str], as_json: bool, url: str
    ) -> None:
        self._url = url
        self._simulation, self._references, self._as_json = simulation, references, as_json
        self._console = Console(highlight=False, markup=False, soft_wrap=True)
        self._alarms: dict[tuple[str, str | None], str] = {}
        self._first_sensor: dict[str, int] = {}
        for index, (site, _) in enumerate(simulation.sensors):
            self._first_sensor.setdefault(site.station, index)
        self._errors: list[tuple[float, float]] = []
        self._count = 0

    def say(self, text: str, style: str | None = None) -> None:
        if not self._as_json:
            self._console.print(text, style=style)

    def show(self, message: Message) -> None:
        if message.kind == "status":
            self._show_alarms(
                {(a["code"], a["station"]): a["text"] for a in message.body["alarms"]}
            )
        elif message.station not in self._references:
            self._show_stack(message.stack())

    def conclude(self) -> None:
        self.say(f"\nStacks shown: {self._count}.")
        if self._errors:
            raw, cleaned = np.median(self._errors, axis=0)
            gain_db = 20 * np.log10(raw / cleaned)
            self.say(f"MT subtraction took {gain_db:.0f} dB off their median error.")

    def _show_stack(self, stack: Stack) -> None:
        index = self._first_sensor[stack.station]
        name = self._simulation.sensors[index][1].name
        channel = stack.channels[name]
        true = self._simulation.true_tf(stack.centre_ns, stack.freqs_hz)[index]
        error = abs(channel.tf - true)[0]
        cleaned = abs(channel.cleaned.tf - true)[0] if channel.cleaned else np.nan
        if np.isfinite(error + cleaned):
            self._errors.append((error, cleaned))
        if self._as_json:
            print_json(
                {
                    "station": stack.station,
                    "channel": name,
                    "start_ns": stack.start_ns,
                    "revision": stack.revision,
                    "freqs_hz": stack.freqs_hz,
                    "re": channel.tf.real,
                    "im": channel.tf.imag,
                    "sigma": channel.sigma,
                    "true_re": true.real,
                    "true_im": true.imag,
                }
            )
            return
        if self._count % 24 == 0:
            what = f"{name} at {stack.freqs_hz[0]:g} Hz, in {channel.units}; offset in m"
            self.say(f"\n{what}. Plots: {self._url}")
            self.say(_ROW.format(*_HEADER).rstrip(), "bold")
        self._count += 1
        notes = [*channel.flags, *(["spike"] if channel.outliers else [])]
        row = _ROW.format(
            f"{to_datetime(stack.start_ns):%H:%M}",
            stack.station,
            "" if stack.offset_m is None else f"{stack.offset_m:.0f}",
            polar(channel.tf[0]),
            polar(true[0]),
            *("" if np.isnan(x) else f"{x:.1e}" for x in (channel.sigma[0], error, cleaned)),
            " ".join(notes + ["revised"] * bool(stack.revision)),
        )
        self.say(row.rstrip())

    def _show_alarms(self, alarms: dict[tuple[str, str | None], str]) -> None:
        for key in alarms.keys() - self._alarms.keys():
            self.say(f"ALARM    {alarms[key]}", "bold yellow")
        for key in self._alarms.keys() - alarms.keys():
            self.say(f"CLEARED  {self._alarms[key]}", "cyan")
        self._alarms = alarms
