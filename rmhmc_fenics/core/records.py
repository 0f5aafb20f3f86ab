"""Conversion between typed records, which are dataclasses, and the JSON that stores them.

A field is stored under its name, unless its metadata have a "key", so renaming it changes the
format. A key that is missing takes the field's default, which is how older runs are read. A field
whose default is None is written only once it has a value.
"""

import json
from dataclasses import Field, fields, is_dataclass
from typing import Any, get_args, get_origin, get_type_hints

OTHER_KEYS = {"other_keys": True}
"""The metadata of the field that holds, as a dict, all keys that no other field is named after."""


def key_of(one: Field) -> str:
    """Return the key under which a field is stored."""
    return one.metadata.get("key", one.name)


def to_json(record: object) -> dict[str, Any]:
    """Return a record as plain dicts and lists, just as they would be read back from a file."""
    return json.loads(json.dumps(record, default=_entries))


def from_json[T](kind: type[T], stored: dict[str, Any]) -> T:
    """Return the record of this type that `stored` describes.

    A field may be a record, an optional record, or a list or dict of records. Any other value is
    taken as it is.
    """
    hints, left, own = get_type_hints(kind), dict(stored), fields(kind)  # type: ignore[arg-type]
    values = {f.name: _value(hints[f.name], left.pop(key_of(f))) for f in own if key_of(f) in left}
    return kind(**values | {one.name: left for one in own if one.metadata == OTHER_KEYS})


def _entries(record: Any) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for one in fields(record):
        if (value := getattr(record, one.name)) is not None or one.default is not None:
            entries |= value if one.metadata == OTHER_KEYS else {key_of(one): value}
    return entries


def _value(hint: Any, stored: Any) -> Any:
    kind: Any = next(filter(is_dataclass, (hint, *get_args(hint))), None)
    if kind is None or stored is None:
        return stored
    if get_origin(hint) is list:
        return [from_json(kind, one) for one in stored]
    if get_origin(hint) is dict:
        return {key: from_json(kind, one) for key, one in stored.items()}
    return from_json(kind, stored)
