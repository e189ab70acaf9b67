"""Pass the engine's stacks through the features, and on to the ledger and the clients."""

from csemrt._core.records import Span, Stack
from csemrt._engine.epoch import Results
from csemrt._wire.stacks import Message, stack_to_message, without_noise
from csemrt_daemon._service.feature import Context
from csemrt_daemon._service.ledger import Ledger


def dispatch(output: Results, context: Context, ledger: Ledger) -> None:
    finished = [(stack, stack_to_message(stack)) for stack in _complete(output.stacks, context)]
    ledger.take(message for _, message in finished)
    ledger.revise(output.stale)
    ledger.take_amended(_complete(output.amended, context))
    if running := _running(output.running, finished, context):
        stacks, messages = zip(*running, strict=True)
        for feature in context.features:
            feature.on_running(stacks)
        context.publish("running", messages)


def _running(
    stacks: list[Stack], finished: list[tuple[Stack, Message]], context: Context
) -> list[tuple[Stack, Message]]:
    """In order of time. One that is a finished stack over again takes what was made of that."""
    twins = {Span.of(stack): (stack, message) for stack, message in finished if not stack.response}
    again = [twins[span] for span in map(Span.of, stacks) if span in twins]
    others = _complete([stack for stack in stacks if Span.of(stack) not in twins], context)
    running = [(stack, without_noise(message)) for stack, message in again]
    running += [(stack, stack_to_message(stack, with_noise=False)) for stack in others]
    return sorted(running, key=lambda pair: pair[0].end_ns)


def _complete(stacks: list[Stack], context: Context) -> list[Stack]:
    for feature in context.features if stacks else ():
        stacks = feature.complete(stacks)
    return stacks
