"""Open the inputs and outputs that a survey file lists."""

from csemrt_daemon._survey.links import MqttLink
from csemrt_daemon._survey.model import Survey
from csemrt_drivers._links.link import Input, Output
from csemrt_drivers._links.zeromq import ZmqInput, ZmqOutput


def open_inputs(survey: Survey) -> list[Input]:
    inputs: list[Input] = []
    for link in survey.inputs:
        if isinstance(link, MqttLink):
            from csemrt_drivers._links.mqtt import MqttInput

            inputs.append(MqttInput(link.url, f"csemrt-{survey.survey.daemon}-in"))
        else:
            inputs.append(ZmqInput(link.socket, link.address, link.bind is not None))
    return inputs


def open_outputs(survey: Survey) -> list[Output]:
    outputs: list[Output] = []
    for link in survey.outputs:
        if isinstance(link, MqttLink):
            from csemrt_drivers._links.mqtt import MqttOutput

            outputs.append(MqttOutput(link.url, f"csemrt-{survey.survey.daemon}-out"))
        else:
            outputs.append(ZmqOutput(link.address, link.bind is not None))
    return outputs
