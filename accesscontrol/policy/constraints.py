"""Constraints: functions that an application registers to deny access across models. They can never add any.

Each is called with a context, an object that describes the question being decided.
"""

from __future__ import annotations

from collections.abc import Callable
from inspect import iscoroutinefunction
from typing import TYPE_CHECKING, Any, TypeVar

from django.db.models import Model

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.registry import policies_changed, registry
from accesscontrol.policy.rules import Rule

if TYPE_CHECKING:
    from accesscontrol.engine.principal import Principal

F = TypeVar("F", bound=Callable[[Any], object])


class AccessContext:
    """A question about access that constraints may deny. Subclass it for questions of your own."""

    #: Who is asking. It is set before the constraints run.
    principal: Principal
    #: Why the answer is no.
    reasons: tuple[str, ...] = ()

    @property
    def permitted(self) -> bool:
        """Whether nothing has called `deny()`."""
        return not self.reasons

    def deny(self, reason: str = "") -> None:
        """Make the answer no, and add `reason` to `reasons`."""
        self.reasons = (*self.reasons, str(reason))


class EntityContext(AccessContext):
    """May the action be performed on any row of the model?"""

    def __init__(self, model: type[Model], action: str) -> None:
        self.model = model
        self.action = action


class RowContext(AccessContext):
    """On which rows of the model may the action be performed?

    Constraints never get a row, since a list has none to give: they `narrow` by a rule. `row` is for
    application code that asks about one.
    """

    rules: tuple[Rule, ...] = ()

    def __init__(self, model: type[Model], action: str, row: Model | None = None) -> None:
        self.model = model
        self.action = action
        self._row = row

    def narrow(self, rule: Rule) -> None:
        """Allow the action only on rows for which `rule` also holds."""
        if not isinstance(rule, Rule):
            raise ConfigurationError(f"narrow() takes a rule, such as where(...), not {rule!r}.")
        self.rules = (*self.rules, rule)


def row_of(context: RowContext) -> Model | None:
    """The row that the context was built with. It is not a public attribute, so that constraints do not read it."""
    return context._row


class FieldContext(AccessContext):
    """May the action be performed on this field, protected or not, of any row of the model?"""

    def __init__(self, model: type[Model], action: str, field: str) -> None:
        self.model = model
        self.action = action
        self.field = field


class NamedContext(AccessContext):
    """Is the named permission held?"""

    def __init__(self, name: str) -> None:
        self.name = name


class ViewContext(NamedContext):
    """May the view be opened?"""


class MenuContext(NamedContext):
    """Is the menu item shown?"""


constraints: list[tuple[type[AccessContext], Callable[[Any], object]]] = []


def constraint(kind: type[AccessContext]) -> Callable[[F], F]:
    """Register a function that is called with each context of this class, or of a subclass."""
    if not (isinstance(kind, type) and issubclass(kind, AccessContext)):
        raise ConfigurationError(f"constraint() takes a subclass of AccessContext, not {kind!r}.")

    def register(function: F) -> F:
        if iscoroutinefunction(function):
            raise ConfigurationError("A constraint cannot be async: nothing would await it, so it would never deny.")
        constraints.append((kind, function))
        policies_changed.send(kind)
        return function

    return register


def is_constrained(*kinds: type[AccessContext]) -> bool:
    """Whether any registered constraint would be called for a context of one of these classes."""
    return any(issubclass(kind, registered) for registered, _ in constraints for kind in kinds)


C = TypeVar("C", bound=AccessContext)


def constrain(context: C, principal: Principal) -> C:
    """Run the matching constraints on `context`, and return it. A superuser's bypass covers them too."""
    context.principal = principal
    is_about_model = isinstance(context, EntityContext | RowContext | FieldContext)
    policy = registry.find(vars(context)["model"]) if is_about_model and principal.superuser else None
    for kind, function in () if principal.bypasses(policy) or not principal.is_person else constraints:
        if isinstance(context, kind) and function(context) is False:
            raise ConfigurationError(f"The constraint {function!r} returned False. To refuse, call context.deny().")
    return context
