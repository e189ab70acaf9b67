"""``csemrt service``."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from csemrt import CsemrtError

if TYPE_CHECKING:
    from csemrt_daemon._system.unit import Unit


def register(app: typer.Typer) -> None:
    app.command()(service)


def service(
    survey: Annotated[
        Path | None,
        typer.Argument(
            metavar="[SURVEY.toml]",
            help="The survey to serve. Without it: /etc/csemrt/survey.toml, with its data_dir "
            "in /var/lib/csemrt.",
        ),
    ] = None,
    folder: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to write the files.")
    ] = Path(),
    user: Annotated[str, typer.Option(help="The user to run as.")] = "csemrt",
    force: Annotated[bool, typer.Option("--force", help="Replace files that differ.")] = False,
) -> None:
    """Write a systemd unit and a Mosquitto configuration, and say how to install them."""
    from csemrt._survey.load import load_survey
    from csemrt_daemon._system.unit import USER, Unit, packaged

    if user in ("root", "0"):
        raise CsemrtError("the daemon needs no privileges: give --user an ordinary user")
    unit = Unit.for_survey(survey, load_survey(survey).file, user) if survey else Unit(user)
    texts = {"csemrt.service": unit.text(), "mosquitto.conf": packaged("mosquitto.conf")}
    if user == USER:
        texts["csemrt.sysusers"] = packaged("csemrt.sysusers")
    files = {folder / name: text.encode() for name, text in texts.items()}
    for path, content in files.items():
        if not force and path.exists() and path.read_bytes() != content:
            raise CsemrtError(f"{path} exists and differs: add --force to replace it")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        path.write_bytes(content)
    print(f"Wrote {', '.join(map(str, files))}. To start the service, as root:\n")
    for step in _steps(unit, folder.absolute(), make_user=user == USER):
        print(f"  {step}")
    broker = shlex.quote(str(folder.absolute() / "mosquitto.conf"))
    print("\nFor a broker on this host, in place of the configuration that it has:\n")
    print(f"  install -b -m 644 {broker} /etc/mosquitto/ && systemctl restart mosquitto")
    for path in unit.socket_dirs:
        print(f"csemrt: {unit.user} must be able to write in {path}", file=sys.stderr)
    for path in unit.hidden:
        print(f"csemrt: the service cannot see {path}, in a temporary folder", file=sys.stderr)


def _steps(unit: "Unit", folder: Path, make_user: bool) -> list[str]:
    steps: list[tuple[object, ...]] = []
    if make_user:
        users = folder / "csemrt.sysusers", "/etc/sysusers.d/csemrt.conf"
        steps += [("install", "-D", "-m", 644, *users), ("systemd-sysusers",)]
    if unit.data_dir:
        steps += [("mkdir", "-p", unit.data_dir), ("chown", "-R", f"{unit.user}:", unit.data_dir)]
    steps += [
        ("install", "-m", 644, folder / "csemrt.service", "/etc/systemd/system/"),
        ("systemctl", "daemon-reload"),
        ("systemctl", "enable", "--now", "csemrt"),
    ]
    return [shlex.join(map(str, step)) for step in steps]
