"""Holders, to whom a grant or an assignment is given: the two audiences, and the text key that names any holder."""

from __future__ import annotations

from hashlib import sha256
from typing import Any

from django.contrib.auth import get_user_model
from django.db import models
from django.utils.translation import gettext_lazy as _

from accesscontrol.models.row_keys import canonical_text
from accesscontrol.policy.lookups.paths import base_field


class Audience(models.TextChoices):
    """The holders that are not rows: anyone who is signed in, and everyone."""

    SIGNED_IN = "signed_in", _("Anyone signed in")
    EVERYONE = "everyone", _("Everyone")


SIGNED_IN = Audience.SIGNED_IN
EVERYONE = Audience.EVERYONE

# A holder key names any holder in one indexed column: one of these prefixes and a key, or an audience.
USER, GROUP, ROLE, TEAM = "u:", "g:", "r:", "t:"
MAX_HOLDER_KEY = 80


def user_key(pk: Any) -> str:
    """The holder key of the user with this primary key. It is a hash if the key is too long or ends in a space."""
    text = canonical_text(base_field(get_user_model()._meta.pk).get_prep_value(pk))
    return USER + text if _fits(USER + text) else "u#" + _digest(text)


def team_holder_key(content_type: int, text: str) -> str:
    """The holder key of a team, from its content type and its primary key as `canonical_text`. Likewise a hash."""
    plain = f"{TEAM}{content_type}:{text}"
    return plain if _fits(plain) else f"{TEAM}{content_type}#{_digest(text)}"


def _fits(key: str) -> bool:
    # MySQL ignores trailing spaces when it compares.
    return len(key) <= MAX_HOLDER_KEY and not key.endswith(" ")


def _digest(text: str) -> str:
    return sha256(text.encode()).hexdigest()
