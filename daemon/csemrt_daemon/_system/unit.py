"""Fit the systemd unit to an installation and a survey."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from csemrt._core.errors import CsemrtError
from csemrt._survey.keys import SurveyFile
from csemrt._survey.links import ZmqLink

USER = "csemrt"
_SURVEY = Path("/etc/csemrt/survey.toml")
_GIVEN = Path("/var/lib/csemrt"), Path("/run/csemrt")  # systemd makes these, for the user
_HIDDEN = Path("/tmp"), Path("/var/tmp")
_FIRST_OPEN_PORT = 1024


def packaged(name: str) -> str:
    """A file of ``systemd/`` or ``config/``. A wheel has a copy of it beside this module."""
    here = Path(__file__)
    folders = here.parent, here.parents[3] / "systemd", here.parents[3] / "config"
    return next(f / name for f in folders if (f / name).exists()).read_text("utf-8")


@dataclass(frozen=True, slots=True)
class Unit:
    """``data_dir`` and ``socket_dirs`` leave out the folders that systemd gives the service."""

    user: str = USER
    survey: Path = _SURVEY
    data_dir: Path | None = None
    socket_dirs: tuple[Path, ...] = ()
    group: str | None = None
    low_port: bool = False

    @classmethod
    def for_survey(cls, path: Path, survey: SurveyFile, user: str) -> "Unit":
        links = *survey.inputs, *survey.outputs
        bound = [link.bind for link in links if isinstance(link, ZmqLink) and link.bind]
        sockets = [Path(url.removeprefix("ipc://")).parent for url in bound if "ipc:///" in url]
        feeds = survey.navigation.feeds if survey.navigation else []
        ports = [int(url.rpartition(":")[2]) for url in bound if url.startswith("tcp:")]
        ports += [urlsplit(url).port or 0 for url in feeds if url.startswith("udp:")]
        ports += [survey.web.address[1]] if survey.web else []
        data_dir = survey.survey.data_dir.resolve()
        return cls(
            user,
            path.absolute(),
            None if _within(data_dir, _GIVEN) else data_dir,
            tuple({folder: None for folder in sockets if not _within(folder, _GIVEN)}),
            survey.transmitter.control_group,
            any(port < _FIRST_OPEN_PORT for port in ports),
        )

    @property
    def folders(self) -> tuple[Path, ...]:
        return (self.data_dir, *self.socket_dirs) if self.data_dir else self.socket_dirs

    @property
    def hidden(self) -> list[Path]:
        """The service has a /tmp of its own, so it cannot see these."""
        paths = Path(_program()[0]), self.survey, *self.folders
        return [path for path in paths if _within(path, _HIDDEN)]

    def text(self) -> str:
        capability = "CAP_NET_BIND_SERVICE" if self.low_port else ""
        groups = f"\nSupplementaryGroups={_account(self.group)}" if self.group else ""
        values = {
            "ExecStart": " ".join(map(_word, (*_program(), "run", str(self.survey)))),
            "User": _account(self.user) + groups,
            "ReadWritePaths": " ".join(map(_word, self.folders)),
            "CapabilityBoundingSet": capability,
            "AmbientCapabilities": capability,
        }
        keys = "|".join(values)
        template = packaged("csemrt.service")
        return re.sub(rf"(?m)^({keys})=.*", lambda line: f"{line[1]}={values[line[1]]}", template)


def _program() -> list[str]:
    """This very installation, whatever is on the PATH."""
    script = Path(sys.argv[0]).absolute()
    if script.name == "csemrt":
        return [str(script)]
    return [sys.executable, "-P", "-m", "csemrt_daemon"]


def _within(path: Path, folders: tuple[Path, ...]) -> bool:
    return any(path.is_relative_to(folder) for folder in folders)


def _word(value: str | Path) -> str:
    # systemd reads the characters refused here differently from one setting to the next.
    text = str(value)
    if not text.isprintable() or re.search(r"""["'\\$]""", text):
        raise CsemrtError(
            f"a unit cannot name {text!r}: use a path with no quote, backslash, $ or line break"
        )
    text = text.replace("%", "%%")
    return f'"{text}"' if " " in text else text


def _account(name: str) -> str:
    if not re.fullmatch(r"\w[\w.@-]*", name):
        raise CsemrtError(f"{name!r} is not the name of a user or a group")
    return name
