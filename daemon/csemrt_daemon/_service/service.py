"""Wire the daemon's parts together, run them, and stop them in order."""

import asyncio
import contextlib
import signal
import time

from csemrt._errors import CsemrtError
from csemrt._version import __version__
from csemrt._wire.stacks import Message
from csemrt_daemon._service.alarms import Alarms
from csemrt_daemon._service.feature import Context
from csemrt_daemon._service.features import features_for
from csemrt_daemon._service.intake import Intake
from csemrt_daemon._service.ledger import Ledger
from csemrt_daemon._service.links import open_inputs, open_outputs
from csemrt_daemon._service.logs import log
from csemrt_daemon._service.outbox import Outbox
from csemrt_daemon._service.pipeline import Pipeline
from csemrt_daemon._store.recorder import Recorder
from csemrt_daemon._survey.load import Setup

_COUNTERS = ("blocks", "fixes", "refused", "unknown_station", "stacks", "revisions")
_STOP_S = 5.0  # for revisions, and again for the disk
_LINK_GRACE_S = 2.0


class Service:
    def __init__(self, setup: Setup) -> None:
        recorder = Recorder(setup.data_dir)
        self._inputs = open_inputs(setup.survey)
        outbox = Outbox(open_outputs(setup.survey))
        self._context = context = Context(setup, recorder.store, recorder, outbox, Alarms(recorder))
        context.counters.update(dict.fromkeys(_COUNTERS, 0))
        self._ledger = Ledger(context)
        context.revise, context.amend = self._ledger.revise_durably, self._ledger.amend
        self._pipeline = Pipeline(context, self._ledger)
        self._intake = Intake(context, self._pipeline)
        context.features += features_for(context, self._pipeline, self._intake)
        self._started = time.monotonic()
        self._saved: Message | None = None
        self._recover()

    def _recover(self) -> None:
        """Take up what the last run left undone, however it ended."""
        self._context.alarms.close_last_run()
        saved, since = self._context.recorder.last_run()
        if saved:
            self._ledger.resume(saved["ledger"])
            self._intake.resume(saved["intake"], since)
            self._pipeline.resume(saved["pipeline"], (entry.block for entry in since))
        self._checkpoint()

    def _checkpoint(self) -> None:
        if position := self._pipeline.checkpoint():
            parts = {"ledger": self._ledger.checkpoint(), "intake": self._intake.checkpoint()}
            self._context.recorder.checkpoint({"pipeline": position, **parts})

    async def serve(self, stop: asyncio.Event) -> None:
        """Run until told to stop. If any part fails, so does the whole, to be started afresh."""
        context = self._context
        try:
            for feature in context.features:
                await feature.start()
            async with asyncio.TaskGroup() as group:
                jobs = [context.recorder.run(), self._pipeline.run()]
                jobs.append(self._ledger.run(self._pipeline.ready))
                jobs += [output.run() for output in context.outbox.outputs]
                jobs += [feature.run() for feature in context.features]
                jobs += [source.run(self._intake.deliver) for source in self._inputs]
                tasks = [group.create_task(job) for job in (*jobs, self._report())]
                log.info("ready", survey=context.setup.survey.survey.name, version=__version__)
                await stop.wait()
                await self._wind_down()
                for task in tasks:
                    task.cancel()
        finally:
            for source in self._inputs:
                await source.close()
            context.recorder.close()
        log.info("stopped")

    async def _wind_down(self) -> None:
        context = self._context
        await self._intake.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._pipeline.ready(), _STOP_S)
        self._pipeline.finish()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._ledger.idle(), _STOP_S)
        for feature in context.features:
            await feature.close()
        self._checkpoint()
        try:
            await asyncio.wait_for(context.recorder.flushed(), _STOP_S)
        except TimeoutError:
            log.error("stopping with data not yet on disk", reason=context.recorder.trouble)
        for output in context.outbox.outputs:
            await output.close()

    async def _report(self) -> None:
        while True:
            name = self._context.setup.survey.survey.daemon
            self._context.publish("status", [self._status()], name)
            self._checkpoint()
            await asyncio.sleep(1 - (time.monotonic() - self._started) % 1)

    def _status(self) -> Message:
        context = self._context
        extra = {key: v for feature in context.features for key, v in feature.status().items()}
        self._check_parts()
        streams = self._pipeline.roster.streams()
        dropped = {
            "not_stored": context.recorder.dropped,
            "not_published": sum(output.dropped for output in context.outbox.outputs),
        }
        return {
            "t_ns": time.time_ns(),
            "survey": context.setup.survey.survey.name,
            "version": __version__,
            "health": context.alarms.health,
            "streams": streams,
            "counters": {**context.counters, **dropped},
            "alarms": context.alarms.messages(),
            **extra,
        }

    def _check_parts(self) -> None:
        alarms, trouble = self._context.alarms, self._context.recorder.trouble
        alarms.set("store", None, trouble and f"Nothing is being stored: {trouble}", "failed")
        if time.monotonic() - self._started > _LINK_GRACE_S:
            links = [*self._inputs, *self._context.outbox.outputs]
            down = sorted({f"{link.name} ({link.trouble})" for link in links if link.trouble})
            alarms.set("link_down", None, f"No connection to {', '.join(down)}" if down else None)


async def run_service(setup: Setup) -> None:
    """Serve until SIGTERM or SIGINT."""
    if not setup.survey.inputs:
        raise CsemrtError(f"{setup.path}: inputs: there is nothing to listen to, add [[inputs]]")
    stop = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await Service(setup).serve(stop)
