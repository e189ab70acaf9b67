"""``csemrt process``."""

from typing import Annotated

import typer

from csemrt import CsemrtError
from csemrt_daemon._cli.output import SurveyFile, progress


def register(app: typer.Typer) -> None:
    app.command()(process)


def process(
    survey: SurveyFile,
    station: Annotated[
        list[str] | None, typer.Option(help="Only this receiver; may be repeated.")
    ] = None,
) -> None:
    """Compute all stacks again from the stored samples."""
    from csemrt_daemon._reprocess import reprocess
    from csemrt_daemon._store.reader import Store
    from csemrt_daemon._survey.load import load_setup

    setup = load_setup(survey)
    for name in station or ():
        if name not in setup.settings.by_name:
            raise CsemrtError(f"{survey} has no receiver {name!r}")
    extents = Store.existing(setup.data_dir).extents()
    names = [name for name in dict.fromkeys(station or setup.settings.by_name) if name in extents]
    seconds = sum(extents[name].end_ns - extents[name].start_ns for name in names) / 1e9
    with progress("Stacking", seconds) as advance:
        total, changed = reprocess(setup, names, advance)
    print(f"Stacks: {total}. New or changed: {changed}.")
