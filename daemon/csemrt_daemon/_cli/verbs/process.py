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
    from csemrt._processing.reprocess import reprocess, stations_to_process
    from csemrt._processing.workers import Workers
    from csemrt._survey.load import load_survey

    survey = load_survey(survey_path)
    seconds = stations_to_process(survey, station or ())
    with Workers(jobs) as workers, progress("Stacking", sum(seconds.values())) as advance:
        summary = reprocess(survey, list(seconds), advance, workers)
    damaged = summary.damaged
    if as_json:
        print_json(asdict(summary) | {"damaged": {str(path): why for path, why in damaged.items()}})
    else:
        print(f"Stacks: {summary.stacks}. New or changed: {summary.changed}.")
        if summary.retired:
            print(
                f"Stacks retired, because the samples and settings no longer give them: "
                f"{summary.retired}. No samples were removed."
            )
        if summary.kept:
            print(f"Left as they were, because raw files are absent or damaged: {summary.kept}.")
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
    from csemrt._store.results import SETTINGS
    from csemrt._survey.load import load_survey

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
