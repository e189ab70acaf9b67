"""Read TOML as people type it: forgive whatever can mean only one thing."""

import re
import tomllib
from functools import cache
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from csemrt._errors import CsemrtError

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


def parse(text: str, model: type[BaseModel]) -> dict[str, Any]:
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
    """Lines keep their numbers."""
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
