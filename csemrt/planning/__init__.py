"""The fields of a towed antenna over a layered earth, for planning a survey.

The models follow Connell & Key (2013). The fields come from empymod, which is the ``model`` extra.
"""

from csemrt.planning._forward import transfer_function, transient
from csemrt.planning._model import Antenna, Layer, Model, Receiver, Sea, load_model

__all__ = [
    "Antenna",
    "Layer",
    "Model",
    "Receiver",
    "Sea",
    "load_model",
    "transfer_function",
    "transient",
]
