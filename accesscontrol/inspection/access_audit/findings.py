"""The results that `access_audit` reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

ENFORCED, GUARDED, UNGUARDED, PUBLIC = "enforced", "guarded", "unguarded", "public"
BROKEN, NOTE, IGNORED = "broken", "note", "ignored"


@dataclass(frozen=True)
class Finding:
    """One line of the report: whether a view, an admin or a serializer is guarded, or a stored record is broken."""

    status: str
    #: "view", "admin", "serializer" or "stored".
    kind: str
    #: The dotted name of the class or function.
    name: str
    url: str = ""
    model: str = ""
    detail: str = ""
    #: It is about a mistake or a remark that neither enforcement nor a decorator changes. It is not in the JSON.
    stands: bool = False

    @property
    def fails(self) -> bool:
        """Whether this finding makes the command fail."""
        return self.status in (UNGUARDED, BROKEN)

    def as_json(self) -> dict[str, str]:
        return {key: getattr(self, key) for key in ("status", "kind", "name", "url", "model", "detail")}


def dotted(thing: Any) -> str:
    """The dotted path of a class or a function, or of an instance's class."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    # `@api_view` gives its class the function's name, but leaves the qualified one.
    name = named.__name__ if named.__qualname__ == "WrappedAPIView" else named.__qualname__
    return f"{named.__module__}.{name}"
