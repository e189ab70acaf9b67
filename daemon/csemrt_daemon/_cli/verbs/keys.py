"""``csemrt keys``."""

import os
from pathlib import Path
from typing import Annotated

import typer

from csemrt import CsemrtError


def register(app: typer.Typer) -> None:
    app.command()(keys)


def keys(
    names: Annotated[
        list[Path], typer.Argument(metavar="NAME...", help="Whose keys, such as keys/daemon.")
    ],
) -> None:
    """Make ZeroMQ CURVE keys: NAME.key to hand out, and NAME.key_secret to keep."""
    import zmq

    pairs = {name: (Path(f"{name}.key"), Path(f"{name}.key_secret")) for name in names}
    for name, pair in pairs.items():
        if name.name in ("", "..") or name.is_dir():
            raise CsemrtError(f"{name} is a folder: add a name, such as {name / 'daemon'}")
        for path in pair:
            if path.exists():
                raise CsemrtError(f"{path} exists already: choose another name, or remove it")
    for public_file, secret_file in pairs.values():
        public, secret = (key.decode() for key in zmq.curve_keypair())
        # ZeroMQ's own certificate format, which CZMQ and zmq.auth read too.
        certificate = f'metadata\ncurve\n    public-key = "{public}"\n'
        public_file.parent.mkdir(parents=True, exist_ok=True)
        _create(secret_file, f'{certificate}    secret-key = "{secret}"\n', 0o600)
        _create(public_file, certificate, 0o644)
        print(f"Wrote {public_file} to hand out, and {secret_file} to keep.")


def _create(path: Path, text: str, mode: int) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
        file.write(text)
