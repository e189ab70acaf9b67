"""The open inputs and outputs. A reload leaves alone those that it does not change."""

import asyncio
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from csemrt_daemon._service.feature import Context
from csemrt_daemon._service.intake import Intake
from csemrt_daemon._service.links import LinkSettings, MqttSettings, ZmqSettings
from csemrt_drivers._links.link import Ask, Input, Link, Output
from csemrt_drivers._links.zeromq import Port, ZmqInput, ZmqOutput


class _Open(NamedTuple):
    link: Input | Output
    task: asyncio.Task[None]


class Links:
    def __init__(self, context: Context, intake: Intake, ask: Ask) -> None:
        self._context, self._intake, self._ask = context, intake, ask
        self._open: dict[LinkSettings, _Open] = {}
        self.inputs: list[Input] = []

    def __iter__(self) -> Iterator[Link]:
        return iter([*self.inputs, *self._context.outbox.outputs])

    @property
    def plans(self) -> list[LinkSettings]:
        return list(self._open)

    async def change_to(self, plans: Sequence[LinkSettings], group: asyncio.TaskGroup) -> None:
        """If a link will not open this raises, and the caller should change back."""
        for plan in plans:
            self._admit_more_keys(plan)
        leaving = [plan for plan in self._open if plan not in plans]
        # New links open first, so that a mistake in one disturbs nothing, unless they take the
        # place of one that is leaving.
        waiting = []
        for plan in plans:
            if plan in self._open:
                continue
            if _place(plan) in map(_place, leaving):
                waiting.append(plan)
            else:
                self._start(plan, group)
        if any(self._open[plan].link in self.inputs for plan in leaving):
            await self._intake.lull()
            await self._context.recorder.flushed_or_failing()
        for plan in leaving:
            await self._stop(plan)
        for plan in waiting:
            self._start(plan, group)

    async def close(self) -> None:
        await asyncio.gather(*map(self._stop, self.plans))

    def _admit_more_keys(self, new: LinkSettings) -> None:
        for old, (link, _) in list(self._open.items()):
            if (
                isinstance(new, ZmqSettings)
                and isinstance(old, ZmqSettings)
                and isinstance(link, Port)
                and new.socket == old.socket
                and new.endpoint.extends(old.endpoint)
            ):
                link.endpoint, self._open[new] = new.endpoint, self._open.pop(old)

    def _start(self, plan: LinkSettings, group: asyncio.TaskGroup) -> None:
        if source := self._input(plan):
            self.inputs.append(source)
            self._open[plan] = _Open(source, group.create_task(source.run(self._intake.deliver)))
        else:
            self._context.outbox.outputs.append(output := self._output(plan))
            self._open[plan] = _Open(output, group.create_task(output.run()))

    async def _stop(self, plan: LinkSettings) -> None:
        link, task = self._open.pop(plan)
        outbox = self._context.outbox
        self.inputs = [source for source in self.inputs if source is not link]
        outbox.outputs = [output for output in outbox.outputs if output is not link]
        await link.finish()
        task.cancel()
        await asyncio.wait([task])
        await link.close()

    def _input(self, plan: LinkSettings) -> Input | None:
        if isinstance(plan, ZmqSettings):
            return ZmqInput(plan.socket, plan.endpoint) if plan.socket else None
        from csemrt_drivers._links.mqtt import MqttInput

        if not plan.is_input:
            return None
        survey = self._context.survey.file
        stations, only = plan.only or survey.stations, bool(plan.only)
        return MqttInput(plan.url, plan.login, survey.survey.daemon, stations, only)

    def _output(self, plan: LinkSettings) -> Output:
        if isinstance(plan, ZmqSettings):
            return ZmqOutput(plan.endpoint, self._context.outbox.latest, self._ask)
        from csemrt_drivers._links.mqtt import MqttOutput

        daemon = self._context.survey.file.survey.daemon
        return MqttOutput(plan.url, plan.login, daemon, self._ask, plan.status_every_s)


def _place(plan: LinkSettings) -> object:
    """What two links cannot share: a port, or a session at a broker."""
    if isinstance(plan, MqttSettings):
        return plan.is_input
    return plan.endpoint.address.rpartition(":")[2]
