"""Time is integer nanoseconds since the Unix epoch, UTC."""

from datetime import UTC, datetime, timedelta

NS = 1_000_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

BEFORE_ALL, AFTER_ALL = -(2**62), 2**63 - 1


def to_ns(moment: datetime) -> int:
    """Convert exactly. A time with no zone is taken as UTC."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def to_datetime(t_ns: int) -> datetime:
    """Convert, dropping what is below a microsecond."""
    return _EPOCH + timedelta(microseconds=t_ns // 1000)


def iso(t_ns: int) -> str:
    """Spell as ``2026-03-01T06:01:00Z``, with a fraction of a second only where there is one."""
    fraction = f".{t_ns % NS:09d}".rstrip("0").rstrip(".")
    return f"{to_datetime(t_ns):%Y-%m-%dT%H:%M:%S}{fraction}Z"
