"""What an audit reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

GUARDED, UNGUARDED, BROKEN, NOTE, IGNORED = "guarded", "unguarded", "broken", "note", "ignored"


@dataclass(frozen=True)
class Finding:
    status: str
    #: "view", "admin", "serializer" or "stored".
    kind: str
    #: The dotted name of the class or function.
    name: str
    url: str = ""
    model: str = ""
    detail: str = ""

    @property
    def fails(self) -> bool:
        return self.status in (UNGUARDED, BROKEN)


def dotted(thing: Any) -> str:
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    # `@api_view` gives its class the function's name, but leaves the qualified one.
    name = named.__name__ if named.__qualname__ == "WrappedAPIView" else named.__qualname__
    return f"{named.__module__}.{name}"
