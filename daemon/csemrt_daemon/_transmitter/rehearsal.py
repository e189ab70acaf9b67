"""``csemrt tx plan`` with no daemon running: from the survey file and the store alone."""

import json
import time
from pathlib import Path
from typing import Any

from csemrt_daemon._store.reader import Store
from csemrt_daemon._survey.load import load_setup
from csemrt_daemon._transmitter.conductor import Conductor, Pace
from csemrt_daemon._transmitter.desk import Desk, read_request
from csemrt_daemon._transmitter.journal import Journal
from csemrt_daemon._transmitter.programme import driver_for
from csemrt_daemon._transmitter.view import shown


def rehearse(path: Path, order: dict[str, Any]) -> dict[str, Any]:
    """The conductor never runs, so the driver opens nothing."""
    setup = load_setup(path)
    source, agenda = setup.survey.transmitter, setup.programme.agenda
    with Store(setup.data_dir) as store:
        journal = Journal.stored(store)
    now_ns = time.time_ns()
    # What was uploaded has run since, unless the transmitter was stopped.
    journal.running_ns = max([journal.running_ns, now_ns])
    driver = driver_for(setup.survey)
    pace = Pace(**source.pace.model_dump())
    conductor = None if driver is None else Conductor(driver, agenda, journal, pace)
    desk = Desk(agenda, journal, conductor, lambda: now_ns)
    state = desk.plan(read_request(json.dumps({"command": "plan", **order}).encode()))
    return shown(state, setup, brief=False) | {"link": None, "measured": None, "alarms": {}}
