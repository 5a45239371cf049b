"""What the files that hwsim writes have in common."""

import msgspec


def as_json(value: object) -> bytes:
    """Indented, for people to read and compare."""
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"
