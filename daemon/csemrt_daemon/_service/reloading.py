"""Put a survey file into force: at the start, and again on SIGHUP."""

import asyncio
from collections.abc import Mapping

from csemrt._core.errors import CsemrtError
from csemrt._survey.load import Survey, load_survey
from csemrt_daemon._live.links import Links
from csemrt_daemon._reprocess import current_settings
from csemrt_daemon._service.feature import Context, Feature
from csemrt_daemon._service.features import features_for
from csemrt_daemon._service.intake import Intake
from csemrt_daemon._service.links import LinkSettings, link_settings, risks_of
from csemrt_daemon._service.pipeline import Pipeline
from csemrt_daemon._system.logs import log
from csemrt_daemon._system.process import notify, notify_reloading

_NOT_THE_ENGINES = {"inputs", "outputs", "web", "store"}


def checked_plans(survey: Survey) -> list[LinkSettings]:
    if not survey.file.inputs:
        raise CsemrtError(f"{survey.path}: inputs: there is nothing to listen to, add [[inputs]]")
    return link_settings(survey)


class Configuration:
    """The links and features that are running. A file that fails leaves the old one in force."""

    def __init__(self, context: Context, pipeline: Pipeline, intake: Intake, links: Links) -> None:
        self._context, self._pipeline, self._intake, self._links = context, pipeline, intake, links
        self._tasks: dict[Feature, asyncio.Task[None]] = {}

    async def start(self, plans: list[LinkSettings], group: asyncio.TaskGroup) -> None:
        await self._change_features(self._context.survey, {}, group)
        await self._links.change_to(plans, group)
        self._warn()

    async def reload(self, group: asyncio.TaskGroup) -> None:
        context = self._context
        notify_reloading()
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
            context.alarms.set("reload_refused", None, text)
        else:
            log.info("reloaded", path=str(context.survey.path))
            context.counters["reloads"] += 1
            context.alarms.set("reload_refused", None, None)
        notify(READY=1)

    async def close_features(self) -> None:
        for feature in self._context.features:
            await feature.close()
        for task in self._tasks.values():
            task.cancel()

    async def _reload(self, group: asyncio.TaskGroup) -> None:
        context = self._context
        old, old_plans = context.survey, self._links.plans
        new, plans = await asyncio.to_thread(self._read, old)
        kept = {type(f): f for f in context.features if f.carries_on(old, new)}
        try:
            await self._links.change_to(plans, group)
            try:
                await self._change_features(new, kept, group)
            except Exception:
                await self._change_features(old, kept, group)
                raise
        except Exception:
            await self._links.change_to(old_plans, group)
            raise
        for feature in context.features:
            if feature in kept.values():
                feature.on_reload()
        before, after = (s.file.model_dump(exclude=_NOT_THE_ENGINES) for s in (old, new))
        if before != after or old.settings != new.settings:
            self._pipeline.advance()
            self._pipeline.rebuild()
        self._warn()

    def _read(self, old: Survey) -> tuple[Survey, list[LinkSettings]]:
        new = load_survey(old.path)
        if new.data_dir.resolve() != old.data_dir.resolve():
            raise CsemrtError("a change to survey.data_dir needs a restart")
        if new.file.survey.daemon != old.file.survey.daemon:
            raise CsemrtError("a change to survey.daemon needs a restart")
        current_settings(new, self._context.store)
        return new, checked_plans(new)

    async def _change_features(
        self, survey: Survey, kept: Mapping[type[Feature], Feature], group: asyncio.TaskGroup
    ) -> None:
        context = self._context
        await self._keep_only(list(kept.values()))
        context.survey = survey
        wanted = features_for(context, self._pipeline, self._intake, kept)
        for feature in wanted:
            if feature not in self._tasks:
                await feature.start()
                self._tasks[feature] = group.create_task(feature.run())
                context.features = [f for f in wanted if f in self._tasks]
        await self._keep_only(wanted)
        context.features = wanted

    async def _keep_only(self, features: list[Feature]) -> None:
        for feature in [f for f in self._tasks if f not in features]:
            self._context.features = [f for f in self._context.features if f is not feature]
            await feature.close()
            (task := self._tasks.pop(feature)).cancel()
            await asyncio.wait([task])

    def _warn(self) -> None:
        for risk in risks_of(self._context.survey):
            log.warning("unsafe setting", risk=risk)
