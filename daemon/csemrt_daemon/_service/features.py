"""The features that a survey file asks for, in the order in which they see each stack."""

from collections.abc import Mapping
from typing import TypeVar, cast

from csemrt_daemon._mt.live import Subtracting
from csemrt_daemon._navigation.live import Locating
from csemrt_daemon._navigation.nmea import Nmea
from csemrt_daemon._service.feature import Context, Feature
from csemrt_daemon._service.intake import Intake
from csemrt_daemon._service.pipeline import Pipeline
from csemrt_daemon._service.quality import Quality
from csemrt_daemon._transmitter.live import Transmitting

_Kind = TypeVar("_Kind", bound=Feature)


def features_for(
    context: Context, pipeline: Pipeline, intake: Intake, kept: Mapping[type[Feature], Feature]
) -> list[Feature]:
    """Those ``kept`` through a reload take the place of new ones."""

    def surviving(feature: _Kind) -> _Kind:
        return cast("_Kind", kept.get(type(feature), feature))

    features: list[Feature] = [Transmitting(context, pipeline, intake), Quality(context)]
    if context.survey.file.navigation:
        features.append(Nmea(context, lambda fixes: intake.take((), fixes)))
    if mt := context.survey.file.mt:
        features.append(Subtracting(context, pipeline, mt.wait_s))
    # After all that changes a TF, because it rotates them.
    features.append(locating := surviving(Locating(context)))
    if web := context.survey.file.web:
        from csemrt_daemon._web.monitor import Monitor

        features.append(Monitor(context, pipeline, locating, web))
    return list(map(surviving, features))
