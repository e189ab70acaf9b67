"""Read the values of options that several verbs share."""

import sys

from csemrt import CsemrtError


def time_ns(option: str, text: str, order: str | None = None) -> int:
    """A time in any common spelling, UTC unless it names a zone."""
    from csemrt_drivers._files.times import AmbiguousDateError, DateOrder, parse_time

    try:
        return parse_time(text, DateOrder(order) if order else None)
    except AmbiguousDateError as error:
        raise CsemrtError(f"{option} {text!r} {error}: write it as 2026-03-01T06:00:00Z") from None
    except ValueError as error:
        raise CsemrtError(f"{option} {text!r} {error}") from None


def warn(message: str) -> None:
    print(f"csemrt: warning: {message}", file=sys.stderr)
