"""Turn pydantic's findings into a line that names the key and the fix."""

import re
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

_MOST_SHOWN = 5


def describe(error: ValidationError, model: type[BaseModel], document: dict[str, Any]) -> str:
    findings = error.errors(include_url=False)
    fixes = {f["loc"]: _spelling(f, model) for f in findings if f["type"] == "extra_forbidden"}
    # A misspelt key is one mistake, though it also leaves the right one missing.
    explained = {(*place[:-1], fix[0]) for place, fix in fixes.items() if len(fix) == 1}
    lines = [
        ": ".join(filter(None, (_key(f["loc"], document), _reason(f, fixes.get(f["loc"])))))
        for f in findings
        if not (f["type"] == "missing" and f["loc"] in explained)
    ]
    more = len(lines) - _MOST_SHOWN
    return "; ".join(lines[:_MOST_SHOWN]) + (f"; and {more} more" if more > 0 else "")


def _key(place: tuple[int | str, ...], document: Any) -> str:
    """Spell a place as ``receivers[R1].channels[Ex].kind``, or by number from 1."""
    text = ""
    for depth, part in enumerate(place):
        if isinstance(part, int):
            document = document[part] if isinstance(document, list) else None
            label = document.get("station") or document.get("name") if type(document) is dict else 0
            text += f"[{label if isinstance(label, str) and label.isprintable() else part + 1}]"
        elif isinstance(document, dict) and part in document:
            document = document[part]
            text += f".{part}" if part.isprintable() else f".{part!r}"
        elif depth == len(place) - 1 and part not in _tags(document):
            text += f".{part}"
    return text.lstrip(".")


def _tags(table: Any) -> list[Any]:
    """pydantic puts the value that chose between kinds of table among the keys."""
    return list(table.values()) if isinstance(table, dict) else []


def _reason(finding: ErrorDetails, spellings: list[str] | None) -> str:
    if spellings is not None:
        fix = "did you mean {}?" if len(spellings) == 1 else "the keys here are {}"
        return "unknown key, " + fix.format(", ".join(spellings))
    context = finding.get("ctx", {})
    match finding["type"]:
        case "missing":
            return "missing, add this key"
        case "value_error":
            return str(context["error"])
        case "union_tag_not_found":
            return f"add the key {context['discriminator']}"
        case "union_tag_invalid":
            key, known = context["discriminator"], context["expected_tags"]
            return f"{key} must be one of {known}, not {context['tag']!r}"
        case "model_type" | "model_attributes_type":
            return "must be a table"
        case "float_type" | "int_type" | "bool_type" if _is_quoted(finding["input"]):
            return f"must be written without quotes, not as {finding['input']!r}"
        case "too_short":
            return "must not be empty"
    wanted = finding["msg"].replace("Input should", "must")
    return f"{wanted}, not {repr(finding['input'])[:40]}"


def _is_quoted(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"[-+]?\d[\d.eE+-]*|true|false", value))


def _tables_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for part in get_args(annotation) for model in _tables_in(part)]


def _spelling(finding: ErrorDetails, model: type[BaseModel]) -> list[str]:
    """The one key that was probably meant, or else all that the table has."""
    *parents, wrong = finding["loc"]
    models = [model]
    for part in parents:
        fields = [m.model_fields[part] for m in models if part in m.model_fields]
        tagged = [
            m
            for m in models
            if any(get_args(f.annotation) == (part,) for f in m.model_fields.values())
        ]
        models = [m for f in fields for m in _tables_in(f.annotation)] or tagged or models
    keys = list(dict.fromkeys(key for m in models for key in m.model_fields))
    return get_close_matches(str(wrong).strip().casefold(), keys, n=1) or keys
