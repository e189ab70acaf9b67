"""How a part of the daemon joins the main job."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from csemrt._core.records import Block, Fix, Span, Stack
from csemrt._store.reader import StoreReader
from csemrt._survey.load import Survey
from csemrt._wire.stacks import Message
from csemrt_daemon._service.alarms import Alarms
from csemrt_daemon._service.outbox import Outbox
from csemrt_daemon._store.recorder import Recorder


class Feature:
    """Override what is needed. All of it runs on the event loop, so none of it may block."""

    async def start(self) -> None:
        """Open what may be refused, such as a port. An error here stops the daemon starting."""

    async def run(self) -> None:
        """A task of the feature's own, cancelled when the daemon stops."""

    async def close(self) -> None:
        """Called while the store can still be written to."""

    def carries_on(self, old: Survey, new: Survey) -> bool:
        """Whether it can serve under a reloaded survey file. If not, it is closed and made afresh.

        Raise `CsemrtError` to refuse the file.
        """
        return False

    def on_reload(self) -> None:
        """It has carried on, and the context has the new setup."""

    def on_blocks(self, blocks: Sequence[Block]) -> None:
        """See the samples as they arrive."""

    def on_fixes(self, fixes: Sequence[Fix]) -> None:
        """See the fixes as they arrive."""

    def complete(self, stacks: list[Stack]) -> list[Stack]:
        """Add to stacks, stored or running, that are fresh from the live engine."""
        return stacks

    def on_running(self, stacks: Sequence[Stack]) -> None:
        """See the running stacks, complete, as they go out."""

    def on_published(self, kind: str, messages: Sequence[Message]) -> None:
        """See what goes out as ``stack``, ``running`` or ``status``."""

    def status(self) -> Message:
        """Keys to add to ``status``. Asked for once a second."""
        return {}


@dataclass(slots=True)
class Context:
    """What the parts of the daemon share. ``revise`` has stacks computed again from the store."""

    survey: Survey
    store: StoreReader
    recorder: Recorder
    outbox: Outbox
    alarms: Alarms
    revise: Callable[[Iterable[Span]], None] = field(init=False)
    amend: Callable[[Message], bool] = field(init=False)
    counters: Counter[str] = field(default_factory=Counter)
    features: list[Feature] = field(default_factory=list)

    def publish(self, kind: str, messages: Sequence[Message], station: str | None = None) -> None:
        """Send messages, each under its own station unless one is given."""
        if not messages:
            return
        unpublished = self.survey.file.unpublished
        for message in messages:
            if station or message["station"] not in unpublished:
                self.outbox.publish(kind, station or message["station"], message, kind == "stack")
        for feature in self.features:
            feature.on_published(kind, messages)
