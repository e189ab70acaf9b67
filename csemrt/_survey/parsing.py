"""Reads TOML as people type it, and words each mistake with its key and its fix."""

import re
import tomllib
from difflib import get_close_matches
from functools import cache
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from csemrt._core.errors import CsemrtError

_TYPOGRAPHY = str.maketrans("“”„‘’−–\xa0\u202f\u3000", '"""\'\'--   ', "\ufeff\u200b\x1a")
_TITLE = re.compile(r"\A(?:[ \t]*(?:#.*|[^\s=\[][^=\n]*)?\n)+(?=[ \t]*\[)")
# Neither is ever valid TOML. Three digits after the comma are left to fail: they may be thousands.
_DECIMAL_COMMA = re.compile(r"(=[ \t]*[-+]?\d+),(?!\d{3}(?![\deE]))(\d[\deE+-]*)(?=\s*[,}#\n])")
_SMALL_COMMA = re.compile(r"(=[ \t]*[-+]?0),(\d+)(?=\s*[,}#\n])")
_BARE_DATE = re.compile(
    r"(=[ \t]*)(\d\d?[-/.]\d\d?[-/.]\d{4}[\d :.TZ]*?"
    r"|\d{4}[-/.]\d\d?[-/.]\d\d?[ T][\d:.]+Z?(?: UTC)?)"
    r"(?=[ \t]*[,}#\n])"
)
_TRUTH = re.compile(r"(=[ \t]*)(True|TRUE|False|FALSE)\b")
_HINTS = {
    r"=\s*[-+]?\d+,\d": "write numbers with a decimal point, and no thousands mark",
    r'"[^"]*\\': "write paths with /, or in single quotes",
}

_MOST_SHOWN = 5


def parse_toml(text: str, model: type[BaseModel]) -> dict[str, Any]:
    """The document, with the model's keys and fixed words in the model's own letter case."""
    try:
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            text = _mended(text)
            document = tomllib.loads(text)
        folded: dict[str, Any] = _folded(document, _vocabulary(model))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1] if at else ""
        hint = next((f": {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")
        raise CsemrtError(f"not valid TOML: {error}{hint}") from None
    return folded


def _mended(text: str) -> str:
    """Correct common slips of typing, such as decimal commas. Lines keep their numbers."""
    text = re.sub(r"(?m)^```\w*$", "", text.translate(_TYPOGRAPHY)) + "\n"
    text = _TITLE.sub(lambda title: "\n" * title[0].count("\n"), text)
    text = _SMALL_COMMA.sub(r"\1.\2", _DECIMAL_COMMA.sub(r"\1.\2", text))
    text = _TRUTH.sub(lambda found: found[0].lower(), text)
    return _BARE_DATE.sub(r'\1"\2"', text)


@cache
def _vocabulary(model: type[BaseModel]) -> dict[str, set[str]]:
    """Every key at any depth, with the fixed words that it takes."""
    words: dict[str, set[str]] = {}

    def visit(key: str, annotation: Any) -> None:
        if get_origin(annotation) is Literal:
            words[key].update(word for word in get_args(annotation) if isinstance(word, str))
        elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
            for name, field in annotation.model_fields.items():
                words.setdefault(name, set())
                visit(name, field.annotation)
        else:
            for part in get_args(annotation):
                visit(key, part)

    visit("", model)
    return words


def _folded(value: Any, vocabulary: dict[str, set[str]], key: str = "") -> Any:
    if isinstance(value, list):
        return [_folded(item, vocabulary, key) for item in value]
    if isinstance(value, str):
        word = value.strip().lower()
        return word if word in vocabulary.get(key, ()) else value.strip()
    if not isinstance(value, dict):
        return value
    table = {}
    for given, item in value.items():
        name = given.strip().lower()
        # A key that is there twice keeps its odd spelling, and is then refused as unknown.
        if name not in vocabulary or (name != given and (name in value or name in table)):
            name = given
        table[name] = _folded(item, vocabulary, name)
    return table


def describe_mistakes(
    error: ValidationError, model: type[BaseModel], document: dict[str, Any]
) -> str:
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
    """A table's values. pydantic puts the one that chose the kind of table among the keys."""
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
