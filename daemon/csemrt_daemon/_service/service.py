"""Wire the daemon's parts together, run them, and stop them in order."""

import asyncio
import contextlib
import gc
import signal
import time

import msgspec

from csemrt._core.errors import CsemrtError
from csemrt._survey.load import Survey
from csemrt._version import __version__
from csemrt._wire.stacks import Message, pack, unpack
from csemrt_daemon._live.links import Links
from csemrt_daemon._service.alarms import Alarms
from csemrt_daemon._service.feature import Context
from csemrt_daemon._service.fetching import Fetching
from csemrt_daemon._service.health import Health
from csemrt_daemon._service.intake import Intake
from csemrt_daemon._service.ledger import Ledger
from csemrt_daemon._service.outbox import Outbox
from csemrt_daemon._service.pipeline import Pipeline
from csemrt_daemon._service.reloading import Configuration, checked_plans
from csemrt_daemon._service.upkeep import Upkeep
from csemrt_daemon._status_socket import serving_status
from csemrt_daemon._store.recorder import Recorder
from csemrt_daemon._summary import summary
from csemrt_daemon._system.logs import log
from csemrt_daemon._system.process import feed_watchdog, notify, reuse_memory

_OBJECTS_PER_COLLECTION = 50_000
_STOP_S = 5.0  # for the engine, again for revisions, and again for the disk


class Service:
    def __init__(self, survey: Survey) -> None:
        self._plans = checked_plans(survey)
        recorder = Recorder(survey.data_dir)
        self._context = context = Context(
            survey, recorder.store, recorder, Outbox(), Alarms(recorder)
        )
        self._ledger = Ledger(context)
        context.revise, context.amend = self._ledger.revise_durably, self._ledger.amend
        self._pipeline = pipeline = Pipeline(context, self._ledger)
        self._intake = Intake(context, pipeline)
        self._fetching = Fetching(context)
        self._links = Links(context, self._intake, self._fetching.ask)
        self._configuration = Configuration(context, pipeline, self._intake, self._links)
        self._upkeep = Upkeep(context, lambda: pipeline.roster.bytes_per_s)
        self._health = Health(context, pipeline.roster, self._links, self._upkeep)
        self._status: Message = {}
        self._stirred = asyncio.Event()
        self._stopping = False

    def stop(self) -> None:
        self._stopping = True
        self._stirred.set()

    def reload(self) -> None:
        self._stirred.set()

    async def serve(self) -> None:
        """Run until told to stop. If any part fails, so does the whole, to be started afresh."""
        try:
            self._recover()
            async with contextlib.AsyncExitStack() as stack, asyncio.TaskGroup() as group:
                await self._run(stack, group)
        except ExceptionGroup as errors:
            if isinstance(cause := errors.exceptions[0], CsemrtError | OSError):
                raise cause from None
            raise
        finally:
            await self._links.close()
            self._context.recorder.close()
        log.info("stopped")

    def _recover(self) -> None:
        """Take up what the last run left undone, however it ended."""
        self._context.alarms.close_last_run()
        saved, since = self._context.recorder.last_run()
        if saved:
            self._ledger.resume(saved["ledger"])
            self._intake.resume(saved["intake"], since)
            self._pipeline.resume(saved["pipeline"], (entry.block for entry in since))
            log.info("carrying on from the last run", blocks_to_replay=len(since))
        self._checkpoint()

    async def _run(self, stack: contextlib.AsyncExitStack, group: asyncio.TaskGroup) -> None:
        context, pipeline = self._context, self._pipeline
        tasks = [group.create_task(context.recorder.run())]
        # No block is acknowledged until there is a checkpoint to replay it from.
        await context.recorder.flushed_or_failing()
        await self._configuration.start(self._plans, group)
        self._publish_latest_stacks()
        jobs = pipeline.run(), self._ledger.run(pipeline.ready), self._fetching.run()
        jobs_of_care = self._upkeep.run(), self._report(), feed_watchdog(self._stuck_s)
        tasks += map(group.create_task, (*jobs, *jobs_of_care))
        try:
            await stack.enter_async_context(serving_status(context.survey.data_dir, self._as_json))
        except OSError as error:
            log.warning("csemrt status will need an output's address", reason=str(error))
        # Each stack is many small objects and no cycles: looking for cycles often is time lost.
        gc.freeze()
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        log.info("ready", survey=context.survey.file.survey.name, version=__version__)
        notify(READY=1)
        while await self._stirred.wait() and not self._stopping:
            self._stirred.clear()
            await self._configuration.reload(group)
        notify(STOPPING=1)
        await self._wind_down()
        for task in tasks:
            task.cancel()

    def _publish_latest_stacks(self) -> None:
        """So that a client is not left with nothing until this run's first ones."""
        context = self._context
        for station in context.survey.settings.by_name.keys() - context.survey.file.unpublished:
            for message in context.store.last_stack_messages(station, 1):
                context.outbox.publish("stack", station, message, keep=True)

    async def _wind_down(self) -> None:
        recorder = self._context.recorder
        await self._intake.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._pipeline.ready(), _STOP_S)
        self._pipeline.finish()
        with contextlib.suppress(TimeoutError):  # what is left is done after the next start
            await asyncio.wait_for(self._ledger.idle(), _STOP_S)
        if self._is_catching_up():
            log.warning("stacks are owed: the next start, or csemrt process, will make them")
        await self._configuration.close_features()
        self._checkpoint()
        try:
            await asyncio.wait_for(recorder.flushed(), _STOP_S)
        except TimeoutError:
            log.error("stopping with data not yet on disk", reason=recorder.trouble)
        await self._links.close()

    async def _report(self) -> None:
        context, started = self._context, time.monotonic()
        said, dropped = "", 0
        while True:
            self._status = self._health.status() | {"catching_up": self._is_catching_up()}
            context.publish("status", [self._status], context.survey.file.survey.daemon)
            if (line := summary(self._status)) != said:
                notify(STATUS=(said := line))
            if context.recorder.dropped > dropped and not context.recorder.trouble:
                dropped = context.recorder.dropped
                for source in self._links.inputs:
                    source.ask_again()
            self._pipeline.when_rested(self._checkpoint)
            await asyncio.sleep(1 - (time.monotonic() - started) % 1)
            await self._pipeline.pause()  # a fleet's status would hold up its stacks

    def _is_catching_up(self) -> bool:
        return self._pipeline.replaying or self._ledger.revising

    def _checkpoint(self) -> None:
        if position := self._pipeline.checkpoint():
            parts = {"ledger": self._ledger.checkpoint(), "intake": self._intake.checkpoint()}
            self._context.recorder.checkpoint({"pipeline": position, **parts})

    def _stuck_s(self) -> float:
        now = time.monotonic()
        return now - min(self._pipeline.alive_at, self._context.recorder.writing_since or now)

    def _as_json(self) -> bytes:
        status = self._status | {"run_id": self._context.outbox.run_id}
        return msgspec.json.encode(unpack(pack(status)))  # by way of the wire, for NumPy's types


async def run_service(survey: Survey) -> None:
    """Serve until SIGTERM or SIGINT. SIGHUP reloads the survey file."""
    reuse_memory()
    service, loop = Service(survey), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, service.stop)
    loop.add_signal_handler(signal.SIGINT, service.stop)
    loop.add_signal_handler(signal.SIGHUP, service.reload)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM, signal.SIGHUP})
    await service.serve()
