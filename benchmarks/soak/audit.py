"""Compare the store with what was sent."""

import zlib

import numpy as np

from csemrt._store.reader import StoreReader
from csemrt._survey.load import load_survey
from tests.rig.synthetic import stack_all


def blocks_lost(fleet, data_dir):
    """How many were sent, and how many of those are not in the store byte for byte."""

    def mark(block):
        return block.station, block.t0_ns, zlib.crc32(block.data.tobytes())

    with StoreReader(data_dir) as store:
        stored = {mark(b) for station in ("TX", *fleet.channels) for b in store.blocks(station)}
    found = [mark(block) in stored for second in fleet.blocks() for block in second]
    return len(found), found.count(False)


def stacks_wrong(fleet, survey_path):
    """How many stacks one undisturbed pass gives, and how many the store lacks or has otherwise."""
    survey = load_survey(survey_path)
    clean = stack_all(survey.settings, (block for second in fleet.blocks() for block in second))
    with StoreReader(survey.data_dir) as store:
        same = [_same(stack, store.stack_message(stack.station, stack.start_ns)) for stack in clean]
    return len(same), same.count(False)


def _same(stack, stored):
    def agrees(expected, got):
        tf = np.array(got["re"]) + 1j * np.array(got["im"])
        return (
            got["windows"] == expected.windows
            and np.allclose(tf, expected.tf, rtol=1e-6, atol=0, equal_nan=True)
            and np.allclose(got["var"], expected.var, rtol=1e-6, atol=0, equal_nan=True)
        )

    return bool(stored) and all(agrees(c, stored["channels"][n]) for n, c in stack.channels.items())
