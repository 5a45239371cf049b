"""Turn plain settings into typed ones, with messages that name the file, the line and the key."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from pff.errors import InputError
from pff.limits import MAX_NESTING
from pff.reading.text import read_text

T = TypeVar("T")

PLAIN_TYPES = {
    "float": "a number",
    "int": "a whole number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
    "null": "nothing",
}
PLAIN_WORDS = {
    "Object missing required field": "needs",
    "Invalid enum value": "cannot be",
    "Expected": "expected",
}


def convert(data: Any, kind: type[T], source: str | Path) -> T:
    """`data` as the msgspec type `kind`. Unknown keys and numbers that are not finite are refused."""
    return _convert(data, kind, source, "")


def convert_fields(struct: msgspec.Struct) -> None:
    """Hold a struct that was made in Python to its annotations, as if it had been read from a file."""
    for field in _fields(type(struct)):
        if (value := getattr(struct, field.name)) is not field.default:
            value = _convert(_plain(value), field.type, type(struct).__name__, field.name)
            msgspec.structs.force_setattr(struct, field.name, value)


def as_settings(value: Any) -> Any:
    """What a Python caller gave, structs included, as the tables and lists that a file would hold."""
    return _plain(value, open_structs=True)


def overlay(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. Anything else, lists included, is replaced."""
    both = {
        key for key, value in over.items() if isinstance(value, dict) and isinstance(under.get(key), dict)
    }
    return under | over | {key: overlay(under[key], over[key]) for key in both}


_fields = cache(msgspec.structs.fields)
_schema = cache(inspect.type_info)


def _plain(value: Any, open_structs: bool = False, depth: int = 0) -> Any:
    """Arrays, NumPy's numbers and paths as Python's own lists, numbers and text."""
    if depth > MAX_NESTING:
        raise InputError(f"settings are nested more deeply than the limit of {MAX_NESTING} levels")
    if isinstance(value, msgspec.Struct):
        return msgspec.to_builtins(value) if open_structs else value
    if isinstance(value, Mapping):
        return {key: _plain(item, open_structs, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, open_structs, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if getattr(value, "unit", None) is not None:
        raise InputError(f"give a plain number in the unit that the key names, not {value}")
    return value.tolist() if hasattr(value, "tolist") else value


def _convert(data: Any, kind: Any, source: str | Path, within: str) -> Any:
    schema = _schema(kind)
    for key, problem in _problems(data, schema, within, schema):
        raise InputError(f"{locate(source, key)}: {problem}")
    try:
        return msgspec.convert(data, kind)
    except (msgspec.ValidationError, OverflowError) as error:
        problem, _, path = str(error).partition(" - at `$")
        key = (within + path).strip(".`")
        if not problem.startswith("Object"):  # those name a key, and not a type
            problem = re.sub(r"`([a-z |]+)`", _in_plain_words, problem.replace(" | null", ""))
        for word, plain in PLAIN_WORDS.items():
            problem = problem.replace(word, plain)
        raise InputError(f"{locate(source, key)}: {key + ': ' if key else ''}{problem}") from None


def _in_plain_words(types: re.Match[str]) -> str:
    names = types[1].split(" | ")
    return " or ".join(map(PLAIN_TYPES.__getitem__, names)) if set(names) <= set(PLAIN_TYPES) else types[0]


def nearest(word: str, known: list[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    word = word[:100].lower()
    close = get_close_matches(word, known, 1) or [name for name in known if word and name.startswith(word)]
    return f"did you mean `{close[0]}`?" if close else f"expected one of {', '.join(known)}"


def locate(source: str | Path, key: str) -> str:
    """`source`, followed by the line that sets a key such as `plan[2].dwell_s` if that can be found."""
    try:
        lines = read_text(source).split("\n") if key and Path(source).is_file() else []
    except (InputError, OSError):
        lines = []
    table, best = "", (0, 0)
    repeats: dict[str, int] = {}
    for number, line in enumerate(lines, 1):
        if heading := re.match(r"\s*(\[\[?)\s*([A-Za-z][\w.-]*)\s*\]", line):
            name = table = heading[2]
            if heading[1] == "[[":
                repeats[name] = repeats.get(name, -1) + 1
                name = table = f"{name}[{repeats[name]}]"
        elif setting := re.match(r"\s*([\w.-]+)\s*=", line):
            name = f"{table}.{setting[1]}".lstrip(".")
        else:
            continue
        for part in (name, name.partition(".")[2]):  # a scenario has a configuration inside one table
            if f"{key}.".startswith((f"{part}.", f"{part}[")) and len(part) > best[0]:
                best = (len(part), number)
    return f"{source}, line {best[1]}" if best[1] else str(source)


def _problems(value: Any, schema: inspect.Type, key: str, root: inspect.Type) -> Iterator[tuple[str, str]]:
    """Each key whose name or value msgspec would accept silently, or refuse without helping."""
    choices = [choice for choice in _choices(schema) if not isinstance(choice, inspect.NoneType)]
    if isinstance(value, float) and not math.isfinite(value):
        yield key, f"{key} must be a finite number, not {value}"
    elif isinstance(value, int) and not -(2**63) <= value < 2**64:
        yield key, f"{key} is too large"
    elif isinstance(value, str) and all(isinstance(choice, inspect.LiteralType) for choice in choices):
        words = [str(word) for choice in choices for word in getattr(choice, "values", ())]
        if value not in words:
            yield key, f"{key} cannot be {value[:60]!r}; {nearest(value, words)}"
    elif isinstance(value, list | tuple):
        item = next((c.item_type for c in choices if hasattr(c, "item_type")), inspect.AnyType())
        for index, element in enumerate(value):
            yield from _problems(element, item, f"{key}[{index}]", root)
    elif isinstance(value, dict):
        yield from _table_problems(value, choices, f"{key}." if key else "", root)


def _table_problems(
    table: dict[str, Any], choices: list[inspect.Type], prefix: str, root: inspect.Type
) -> Iterator[tuple[str, str]]:
    structs = [choice for choice in choices if isinstance(choice, inspect.StructType)]
    tag_field = structs[0].tag_field if structs else None
    if tag_field and tag_field in table:
        tag, tags = table[tag_field], [str(struct.tag) for struct in structs]
        structs = [struct for struct in structs if struct.tag == tag]
        if not structs:
            key = prefix + tag_field
            yield key, f"{key} cannot be {str(tag)[:60]!r}; {nearest(str(tag), tags)}"
    fields = {field.encode_name: field.type for struct in structs for field in struct.fields}
    for name, value in table.items():
        key = prefix + str(name)[:60]
        if structs and name not in fields and name != tag_field:
            homes = [home for home in _homes(name, root) if not prefix.endswith(home + ".")]
            advice = f"it belongs under [{homes[0]}]" if homes else nearest(str(name), list(fields))
            yield key, f"unknown key `{key}`; {advice}"
        yield from _problems(value, fields.get(name, inspect.AnyType()), key, root)


def _choices(schema: inspect.Type) -> list[inspect.Type]:
    if isinstance(schema, inspect.Metadata):
        return _choices(schema.type)
    if isinstance(schema, inspect.UnionType):
        return [choice for member in schema.types for choice in _choices(member)]
    return [schema]


def _homes(name: str, root: inspect.Type) -> list[str]:
    """The top-level tables that have a key of this name."""
    return [
        section.encode_name
        for section in getattr(root, "fields", ())
        if any(field.encode_name == name for field in getattr(section.type, "fields", ()))
    ]
