"""`me` and `given`: placeholders in a lookup for the user who is asking, and for values that came with the question."""

from __future__ import annotations


class Reference:
    """A path from the principal, written as `me.profile.department` or `me.claims["team"]`."""

    _ROOT = "me"
    # Django tests lookup values for these attributes to recognize expressions, so they must not count as steps.
    _EXPRESSION_ATTRIBUTES = frozenset(
        {"resolve_expression", "as_sql", "conditional", "get_source_expressions", "flatten"}
    )

    def __init__(self, steps: tuple[str, ...] = ()) -> None:
        self._steps = steps

    def __getattr__(self, name: str) -> Reference:
        if name.startswith("_") or name in self._EXPRESSION_ATTRIBUTES:
            raise AttributeError(name)
        return type(self)((*self._steps, name))

    def __getitem__(self, key: str) -> Reference:
        if not isinstance(key, str):
            raise TypeError(f"{self!r}[...] takes a text key, not {key!r}.")
        return type(self)((*self._steps, key))

    # Without this, __getitem__ would make a reference look like a sequence.
    __iter__ = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reference) and type(other) is type(self) and self._steps == other._steps

    def __hash__(self) -> int:
        return hash(self._steps)

    def __repr__(self) -> str:
        return self._ROOT + "".join(f".{step}" if step.isidentifier() else f"[{step!r}]" for step in self._steps)


class GivenReference(Reference):
    """A value that was passed as `access(user, given={...})`, written as `given.share` or `given["share"]`."""

    _ROOT = "given"


me = Reference()
given = GivenReference()


def steps_of(reference: Reference) -> tuple[str, ...]:
    """The names along a reference. It is not a method, since every public attribute of a reference is a step."""
    return reference._steps


def references_in(value: object) -> list[Reference]:
    """The references in a lookup's value, which may be a list."""
    items = value if isinstance(value, list | tuple | set | frozenset) else [value]
    return [item for item in items if isinstance(item, Reference)]


def me_paths_in(value: object) -> list[tuple[str, ...]]:
    """The steps of each path from `me` in a lookup's value."""
    return [steps_of(each) for each in references_in(value) if not isinstance(each, GivenReference)]
