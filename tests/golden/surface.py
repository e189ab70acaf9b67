"""Lists the public surface, a name to a line. `python -m tests.golden.surface` prints it.

At each release, add the new lines to ``surface.txt``. No line is ever taken out.
"""

import importlib
import inspect
import pkgutil
from enum import EnumType
from typing import get_args

import typer.main
from pydantic import BaseModel

from csemrt._survey.keys import SurveyFile
from csemrt_daemon._cli.main import build_app
from csemrt_daemon._web.routes import API


def surface():
    lines = [*_python(), *_flags(typer.main.get_command(build_app()), "csemrt"), *_keys(SurveyFile)]
    return sorted({*lines, *(f"route /api/v1/{name}" for name in API)})


def _python():
    for top in "csemrt", "csemrt_drivers":
        below = pkgutil.iter_modules(importlib.import_module(top).__path__)
        for path in top, *(f"{top}.{m.name}" for m in below if not m.name.startswith("_")):
            module = importlib.import_module(path)
            for name in getattr(module, "__all__", ()):
                yield from _described(f"{path}.{name}", getattr(module, name))


def _described(name, thing):
    yield f"name {name}"
    is_class = inspect.isclass(thing)
    if inspect.isfunction(thing) or (is_class and inspect.isfunction(thing.__init__)):
        for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
            position = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
            yield f"argument {name} {parameter.name}{position}"
            if parameter.default is not parameter.empty:
                yield f"optional {name} {parameter.name}"
    for member in vars(thing) if is_class else ():
        if not member.startswith("_"):
            yield from _described(f"{name}.{member}", getattr(thing, member))


def _flags(command, name):
    yield f"verb {name}"
    for parameter in command.params:
        flags = [flag for flag in (*parameter.opts, *parameter.secondary_opts) if flag[0] == "-"]
        yield from (f"flag {name} {flag}" for flag in flags)
        kind = parameter.type_descriptor.annotation
        for each in (kind, *get_args(kind)) if flags else ():
            if isinstance(each, EnumType):
                yield from (f"flag {name} {flags[0]} {choice.value}" for choice in each)
    for verb, below in getattr(command, "commands", {}).items():
        yield from _flags(below, f"{name} {verb}")


def _keys(annotation, name=""):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            yield f"key {name}{key}"
            yield from _keys(field.annotation, f"{name}{key}.")
    for part in get_args(annotation):
        yield from [f"key {name[:-1]} = {part}"] if isinstance(part, str) else _keys(part, name)


if __name__ == "__main__":
    print(*surface(), sep="\n")
