"""``csemrt process`` and ``settings``."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from csemrt import CsemrtError
from csemrt_daemon._cli.output import (
    AsJson,
    SurveyPath,
    jsonable,
    print_json,
    print_table,
    progress,
)


def register(app: typer.Typer) -> None:
    app.command()(process)
    app.command()(settings)


def process(
    survey_path: SurveyPath,
    station: Annotated[
        list[str] | None, typer.Option(help="Only this receiver; may be repeated.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, help="How many cores to use. Without it, all.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compute all stacks again from the stored samples."""
    from csemrt._processing.workers import Workers
    from csemrt._store.reader import StoreReader
    from csemrt._survey.load import load_survey
    from csemrt_daemon._refresh import reprocess

    survey = load_survey(survey_path)
    for name in station or ():
        if name not in survey.settings.by_name:
            raise CsemrtError(f"{survey_path} has no receiver {name!r}")
    with StoreReader(StoreReader.existing(survey.data_dir).data_dir, tolerant=True) as store:
        extents = store.extents()
    names = [name for name in dict.fromkeys(station or survey.settings.by_name) if name in extents]
    seconds = sum(extents[name].end_ns - extents[name].start_ns for name in names) / 1e9
    with Workers(jobs) as workers, progress("Stacking", seconds) as advance:
        tally = reprocess(survey, names, advance, workers)
    damaged = store.damaged | tally.damaged
    if as_json:
        print_json(asdict(tally) | {"damaged": {str(path): why for path, why in damaged.items()}})
    else:
        print(f"Stacks: {tally.stacks}. New or changed: {tally.changed}.")
        if tally.retired:
            print(f"Retired, because the samples no longer give them: {tally.retired}.")
        if tally.kept:
            print(f"Left as they were, because raw files are absent or damaged: {tally.kept}.")
    if damaged:
        named = "; ".join(f"{path} is damaged: {why}" for path, why in damaged.items())
        raise CsemrtError(f"{named}. What could be read was used, and nothing was removed")


def settings(
    survey: SurveyPath,
    settings_id: Annotated[
        str | None, typer.Argument(help="A stack's settings_id. Without one, list them all.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show the settings that made the stored stacks."""
    from csemrt._store.reader import StoreReader
    from csemrt._survey.load import load_survey
    from csemrt_daemon._provenance import SETTINGS

    with StoreReader.existing(load_survey(survey).data_dir) as store:
        records = store.records(SETTINGS, settings_id)
    if settings_id is None:
        header = "settings_id", "station", "version"
        rows = sorted((r.key, r.body["station"], r.body["version"]) for r in records)
        if as_json:
            print_json([dict(zip(header, row, strict=True)) for row in rows])
        else:
            print_table(header, rows)
    elif records:
        print(json.dumps(jsonable(records[0].body), indent=None if as_json else 2))
    else:
        raise CsemrtError(f"no stored stack has the settings_id {settings_id!r}")
