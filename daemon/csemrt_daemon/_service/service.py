"""Builds the daemon's parts, runs them, and stops them in order."""

import asyncio
import contextlib
import gc
import signal
import time
from collections import Counter
from itertools import starmap

from csemrt._core.errors import CsemrtError
from csemrt._processing.stored import as_stored
from csemrt._survey.load import Survey
from csemrt._version import __version__
from csemrt._wire.stacks import Message
from csemrt_daemon._health.alarms import Alarms
from csemrt_daemon._health.state import DaemonState
from csemrt_daemon._health.status import StatusReporter
from csemrt_daemon._live.compute import LiveProcessor
from csemrt_daemon._live.links import Links, checked_links
from csemrt_daemon._live.publish import FetchServer, Outbox, StackPublisher
from csemrt_daemon._live.receive import Intake
from csemrt_daemon._live.record import DiskMonitor, Recorder
from csemrt_daemon._live.references import ReferenceWatcher
from csemrt_daemon._live.revise import RevisionQueue
from csemrt_daemon._service.reloading import Reloader
from csemrt_daemon._system.logs import log
from csemrt_daemon._system.process import feed_watchdog, notify, reuse_memory, summary
from csemrt_daemon._system.sockets import RELOAD_SOCKET, STATUS_SOCKET, answering
from csemrt_daemon._transmitter.current import CurrentMonitor
from csemrt_daemon._transmitter.live import LiveTransmitter

_COUNTERS = ("blocks", "fixes", "refused", "unknown_station", "stacks", "revisions")
_OBJECTS_PER_COLLECTION = 50_000
_STOP_S = 5.0  # for the processor, again for revisions, and again for the disk


class Service:
    """The daemon. Each part is built here, and is given the parts that it needs."""

    def __init__(self, survey: Survey) -> None:
        self._link_settings = checked_links(survey)
        self._counters = counters = Counter(dict.fromkeys(_COUNTERS, 0))
        self._recorder = recorder = Recorder(survey.data_dir)
        survey = as_stored(survey, recorder.store)
        self._alarms = alarms = Alarms(recorder.add)
        self._outbox = outbox = Outbox()
        self._publisher = publisher = StackPublisher(recorder, outbox, alarms, counters)
        current = CurrentMonitor(survey, alarms)
        self._live = live = LiveProcessor(survey, recorder, publisher, alarms, current)
        self._intake = intake = Intake(recorder, live, outbox, counters)
        self._revisions = RevisionQueue(recorder, live, publisher, alarms)
        self._references = ReferenceWatcher(live, recorder)
        self._fetch = FetchServer(recorder)
        self._links = links = Links(intake, recorder, outbox, self._fetch.ask)
        self._transmitter = transmitter = LiveTransmitter(
            survey, recorder, alarms, current, outbox.publish, live.set_history, intake.take
        )
        self._reloader = Reloader(recorder, live, intake, publisher, links, transmitter, alarms)
        self._disk = DiskMonitor(recorder)
        self._reporter = StatusReporter(alarms)
        self._status: Message = {}

    def stop(self) -> None:
        self._reloader.stop()

    def reload(self) -> None:
        self._reloader.ask()

    async def serve(self) -> None:
        """Run until told to stop. If a vital part fails, it exits, to be started afresh."""
        try:
            self._recover()
            async with contextlib.AsyncExitStack() as exits, asyncio.TaskGroup() as group:
                await self._run(exits, group)
        except ExceptionGroup as errors:
            if isinstance(cause := errors.exceptions[0], CsemrtError | OSError):
                raise cause from None
            raise
        finally:
            await self._links.close()
            self._recorder.close()
        log.info("stopped")

    def _recover(self) -> None:
        """Take up what the last run left undone, however it ended."""
        self._alarms.close_last_run(self._recorder.store)
        saved, since = self._recorder.last_run()
        if saved:
            self._intake.resume(saved["intake"], since)
            self._live.resume(saved["pipeline"], (entry.block for entry in since))
            self._references.resume(saved.get("mt", {}))
            log.info("carrying on from the last run", blocks_to_replay=len(since))
        self._checkpoint()

    def _checkpoint(self) -> None:
        if position := self._live.checkpoint():
            parts = {"intake": self._intake.checkpoint(), "mt": self._references.checkpoint()}
            self._recorder.checkpoint({"pipeline": position, **parts})

    async def _run(self, exits: contextlib.AsyncExitStack, group: asyncio.TaskGroup) -> None:
        tasks = [group.create_task(self._recorder.run())]
        # No block is acknowledged until there is a checkpoint to replay it from.
        await self._recorder.flushed_or_failing()
        await self._transmitter.start()
        await self._reloader.start(self._link_settings, group)
        self._publisher.publish_latest(self._live.survey)
        optional = {
            "The revision queue": self._revisions.run,
            "The wait for MT references": self._references.time_waits,
            "The search for missed samples": self._references.look_up_missed,
            "Fetching": self._fetch.run,
            "The watch on the disk": self._disk.run,
            "The status": self._report,
        }
        vital = self._transmitter.run(), self._live.run(), feed_watchdog(self._stuck_s)
        tasks += map(
            group.create_task, (*vital, *starmap(self._alarms.keep_running, optional.items()))
        )
        await self._open_sockets(exits)
        # Each stack is many small objects and no cycles: looking for cycles often is time lost.
        gc.freeze()
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        log.info("ready", survey=self._live.survey.file.survey.name, version=__version__)
        notify(READY=1)
        await self._reloader.run(group)
        notify(STOPPING=1)
        await self._wind_down()
        for task in tasks:
            task.cancel()

    async def _open_sockets(self, exits: contextlib.AsyncExitStack) -> None:
        async def status() -> Message:
            return self._status | {"run_id": self._outbox.run_id}

        data_dir = self._live.survey.data_dir
        try:
            # The folder's own permissions say who may ask for the status.
            await exits.enter_async_context(answering(data_dir / STATUS_SOCKET, 0o666, status))
            await exits.enter_async_context(
                answering(data_dir / RELOAD_SOCKET, 0o600, self._reloader.ask)
            )
        except OSError as error:
            log.warning("csemrt status will need an output's address", reason=str(error))

    async def _wind_down(self) -> None:
        await self._intake.close()
        await self._transmitter.close()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._live.ready(), _STOP_S)
        self._live.finish()
        with contextlib.suppress(TimeoutError):  # what is left is done after the next start
            await asyncio.wait_for(self._revisions.drain(), _STOP_S)
        if self._is_catching_up():
            log.warning("stacks are owed: the next start, or csemrt process, will make them")
        await self._reloader.close()
        self._checkpoint()
        self._publisher.publish_if_unstorable()
        try:
            await asyncio.wait_for(self._recorder.flushed(), _STOP_S)
        except TimeoutError:
            log.error("stopping with data not yet on disk", reason=self._recorder.trouble)
        await self._links.close()

    async def _report(self) -> None:
        recorder, live, started = self._recorder, self._live, time.monotonic()
        said, dropped = "", 0
        while True:
            live.when_idle(self._checkpoint)
            if recorder.dropped > dropped and not recorder.trouble:
                dropped = recorder.dropped
                for source in self._links.inputs:
                    source.ask_again()
            self._status = self._gather_status()
            self._outbox.publish("status", live.survey.file.survey.daemon, self._status)
            self._reloader.show(self._status)
            if (line := summary(self._status)) != said:
                notify(STATUS=(said := line))
            await asyncio.sleep(1 - (time.monotonic() - started) % 1)
            await live.pause()  # a fleet's status would hold up its stacks

    def _gather_status(self) -> Message:
        live, transmitter = self._live, self._status.get("transmitter")
        with self._alarms.contain("The transmitter's status"):
            transmitter = self._transmitter.status()
        state = DaemonState(
            now=time.monotonic(),
            survey=live.survey,
            arrivals=live.streams.arrivals,
            running=self._publisher.take_running(),
            navigator=live.processor.navigator,
            antenna_heard=live.antenna_heard,
            mt=self._references.report(),
            nmea=self._reloader.nmea_state(),
            links=list(self._links),
            disk=self._disk.state(),
        )
        counters = dict(self._counters) | {
            "reloads": self._reloader.count,
            "not_stored": self._recorder.dropped,
            "not_published": sum(output.dropped for output in self._outbox.outputs),
        }
        more = {"transmitter": transmitter, "catching_up": self._is_catching_up()}
        return self._reporter.status(state, counters) | more

    def _is_catching_up(self) -> bool:
        return self._live.replaying or self._revisions.revising

    def _stuck_s(self) -> float:
        now = time.monotonic()
        return now - min(self._live.alive_at, self._recorder.writing_since or now)


async def run_service(survey: Survey) -> None:
    """Serve until SIGTERM or SIGINT. SIGHUP reloads the survey file."""
    reuse_memory()
    service, loop = Service(survey), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, service.stop)
    loop.add_signal_handler(signal.SIGINT, service.stop)
    loop.add_signal_handler(signal.SIGHUP, service.reload)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM, signal.SIGHUP})
    await service.serve()
