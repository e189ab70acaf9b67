"""A daemon's status in one line, for ``systemctl status`` and for monitoring."""

from typing import Any


def summary(status: dict[str, Any]) -> str:
    streams, alarms = status["streams"].values(), status["alarms"]
    live = sum(stream["state"] == "live" for stream in streams)
    text = f"{status['health']}: {live} of {len(streams)} streams live"
    if alarms:
        worst = max(alarms, key=lambda alarm: alarm["severity"] == "failed")
        text += f". {worst['text']}" + (f" (and {len(alarms) - 1} more)" if alarms[1:] else "")
    return text
