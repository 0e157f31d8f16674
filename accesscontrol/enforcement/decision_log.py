"""Logs what a guard decided, at DEBUG: who asked, for which operation, and the outcome."""

from __future__ import annotations

import logging

from accesscontrol.engine.access import Access, engine_of

logger = logging.getLogger("accesscontrol")

ALLOWED, REFUSED, SKIPPED = "allowed", "refused", "skipped"
_MAX_LENGTH = 200


def caller_of(access: Access | None) -> str | None:
    """Describe the caller for `log_decision`, or return None while DEBUG logging is off.

    It may query their holdings, so call it before the work starts: a refusal can leave the transaction unusable.
    """
    if not logger.isEnabledFor(logging.DEBUG):
        return None
    if access is None:
        return "nobody"
    principal = access.principal
    if not principal.signed_in:
        return "an anonymous caller"
    words = f"user {principal.user.pk}"
    # Token claims stay out of the log, and the name of a user whom a token created is one of them.
    if principal.bearer is None:
        words += f" {str(principal.user.get_username())[:100]!r}"
    if actors := sorted(engine_of(access).actors):
        words += f" as {', '.join(actors)}"
    return words if principal.realm_id is None else f"{words} in realm {principal.realm_id}"


def log_decision(caller: str | None, step: str, outcome: str, operation: object, detail: object) -> None:
    """Write one line. `caller` is from `caller_of`, and `detail` is a code or a name, never a message or a value."""
    if caller is not None:
        facts = {"step": step, "outcome": outcome, "operation": _one_line(operation), "caller": _one_line(caller)}
        logger.debug("%s %s %s for %s: %s.", *facts.values(), _one_line(detail), extra=facts)


def _one_line(value: object) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(value)[:_MAX_LENGTH])
