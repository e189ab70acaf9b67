"""Puts a survey file into force: at the start, and again on SIGHUP or ``csemrt reload``."""

import asyncio
from dataclasses import replace
from typing import TYPE_CHECKING

from csemrt._core.errors import CsemrtError
from csemrt._processing.stored import as_stored
from csemrt._store.rotation import RotationLimits
from csemrt._survey.load import Survey, load_survey
from csemrt._wire.stacks import Message
from csemrt_daemon._health.alarms import Alarms
from csemrt_daemon._health.state import NmeaState
from csemrt_daemon._live.compute import LiveProcessor
from csemrt_daemon._live.links import Links, LinkSettings, checked_links, risks_of
from csemrt_daemon._live.nmea import NmeaInput
from csemrt_daemon._live.publish import StackPublisher
from csemrt_daemon._live.receive import Intake
from csemrt_daemon._live.record import Recorder
from csemrt_daemon._system.logs import log
from csemrt_daemon._system.process import notify, notify_reloading
from csemrt_daemon._transmitter.live import LiveTransmitter

if TYPE_CHECKING:
    from csemrt_daemon._web.server import Server


class Reloader:
    """Opens and closes what the survey file lists: links, NMEA feeds and the page.

    A file that fails leaves the old one in force. ``count`` is of those that were taken.
    """

    def __init__(
        self,
        recorder: Recorder,
        live: LiveProcessor,
        intake: Intake,
        publisher: StackPublisher,
        links: Links,
        transmitter: LiveTransmitter,
        alarms: Alarms,
    ) -> None:
        self._recorder, self._live, self._intake, self._publisher = (
            recorder,
            live,
            intake,
            publisher,
        )
        self._links, self._transmitter, self._alarms = links, transmitter, alarms
        self.count, self._stopping = 0, False
        self._asked, self._answers = asyncio.Event(), list[asyncio.Future[Message]]()
        self._nmea: tuple[NmeaInput, asyncio.Task[None]] | None = None
        self._page: Server | None = None
        self._page_keys: object = None

    async def start(self, links: list[LinkSettings], group: asyncio.TaskGroup) -> None:
        survey = self._live.survey
        await self._change_page(survey)
        await self._links.change_to(links, survey, group)
        self._take_up(survey, group)

    def ask(self) -> asyncio.Future[Message]:
        """Have the file read again. The answer has its ``path``, and ``error`` if it is refused."""
        self._answers.append(answer := asyncio.get_running_loop().create_future())
        self._asked.set()
        return answer

    def stop(self) -> None:
        self._stopping = True
        self._asked.set()

    async def run(self, group: asyncio.TaskGroup) -> None:
        """Reload whenever asked, until `stop`."""
        while await self._asked.wait() and not self._stopping:
            self._asked.clear()
            answers, self._answers = self._answers, []
            notify_reloading()
            error = await self._try_reload(group)
            notify(READY=1)
            for answer in answers:
                if not answer.done():
                    answer.set_result(
                        {"path": str(self._live.survey.path.absolute()), "error": error}
                    )

    def show(self, status: Message) -> None:
        if self._page:
            with self._alarms.contain("The page"):
                self._page.show(self._live.survey, status)

    def nmea_state(self) -> NmeaState | None:
        return self._nmea[0].state() if self._nmea else None

    async def close(self) -> None:
        if self._nmea:
            self._nmea[1].cancel()
        if self._page:
            await self._page.close()

    async def _try_reload(self, group: asyncio.TaskGroup) -> str | None:
        try:
            await self._reload(group)
        except Exception as error:
            foreseen = isinstance(error, CsemrtError | OSError)
            log.error(
                "reload refused: the old survey file stays in force",
                reason=str(error),
                exc_info=None if foreseen else error,
            )
            text = f"The survey file was not reloaded, and the old one stays in force: {error}"
            self._alarms.set("reload_refused", None, text)
            return str(error)
        log.info("reloaded", path=str(self._live.survey.path))
        self.count += 1
        self._alarms.set("reload_refused", None, None)
        return None

    async def _reload(self, group: asyncio.TaskGroup) -> None:
        old, old_links = self._live.survey, self._links.settings
        new, links = await asyncio.to_thread(self._read, old)
        try:
            await self._links.change_to(links, new, group)
            await self._change_page(new)
        except Exception:
            await self._links.change_to(old_links, old, group)
            await self._change_page(old)
            raise
        history = self._transmitter.history(new)
        self._live.reload(replace(new, settings=new.waveforms.settings(new.settings, history)))
        self._transmitter.reload(new)
        self._take_up(new, group)

    def _read(self, old: Survey) -> tuple[Survey, list[LinkSettings]]:
        new = load_survey(old.path)
        before, after = map(_needing_a_restart, (old, new))
        for key in (key for key in before if before[key] != after[key]):
            raise CsemrtError(f"a change to {key} needs a restart")
        return as_stored(new, self._recorder.store), checked_links(new)

    async def _change_page(self, survey: Survey) -> None:
        web = survey.file.web
        token = web.read_token() if web else None
        if self._page and self._page_keys != (web, token):
            page, self._page = self._page, None
            await page.close()
        if web and not self._page:
            from csemrt_daemon._web.server import Server
            from csemrt_daemon._web.source import PageData

            publisher = self._publisher
            data = PageData(survey, publisher.latest, publisher.since_ns, publisher.versions)
            await (page := Server(data, token)).start(*web.address)
            self._page, self._page_keys = page, (web, token)
            log.info("the page is up", url=web.url)

    def _take_up(self, survey: Survey, group: asyncio.TaskGroup) -> None:
        """The part of a change that cannot be refused."""
        limits = survey.file.store
        self._recorder.rotator.limits = RotationLimits(round(limits.roll_mb * 1e6), limits.roll_s)
        if self._nmea and not self._nmea[0].suits(survey):
            self._nmea[1].cancel()
            self._nmea = None
        if survey.file.navigation and not self._nmea:
            nmea = NmeaInput(survey, self._recorder, self._intake)
            self._nmea = nmea, group.create_task(self._alarms.keep_running("NMEA", nmea.run))
        for risk in risks_of(survey):
            log.warning("unsafe setting", risk=risk)


def _needing_a_restart(survey: Survey) -> dict[str, object]:
    keys = {
        f"transmitter.{k}": getattr(survey.file.transmitter, k)
        for k in ("driver", "control_group", "pace")
    }
    return {
        "survey.data_dir": survey.data_dir.resolve(),
        "survey.daemon": survey.file.survey.daemon,
    } | keys
