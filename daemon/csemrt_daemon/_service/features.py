"""The features that a survey file asks for, in the order in which they see each stack."""

from csemrt_daemon._mt.live import Subtracting
from csemrt_daemon._navigation.live import Locating
from csemrt_daemon._navigation.nmea import Nmea
from csemrt_daemon._service.feature import Context, Feature
from csemrt_daemon._service.intake import Intake
from csemrt_daemon._service.pipeline import Pipeline
from csemrt_daemon._service.quality import Quality
from csemrt_daemon._transmitter.live import Transmitting


def features_for(context: Context, pipeline: Pipeline, intake: Intake) -> list[Feature]:
    features: list[Feature] = [Transmitting(context, pipeline, intake), Quality(context)]
    if context.setup.survey.navigation:
        features.append(Nmea(context, lambda fixes: intake.take((), fixes)))
    if mt := context.setup.survey.mt:
        features.append(Subtracting(context, pipeline, mt.wait_s))
    features.append(locating := Locating(context))  # after all that changes a TF: it rotates them
    if web := context.setup.survey.web:
        from csemrt_daemon._web.monitor import Monitor

        features.append(Monitor(context, pipeline, locating, web))
    return features
