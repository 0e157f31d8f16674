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
USER, GROUP, ROLE = "u:", "g:", "r:"
MAX_HOLDER_KEY = 80


def user_key(pk: Any) -> str:
    """The holder key of the user with this primary key. It is a hash if the key is too long or ends in a space."""
    text = canonical_text(base_field(get_user_model()._meta.pk).get_prep_value(pk))
    # MySQL ignores trailing spaces when it compares.
    if len(USER + text) > MAX_HOLDER_KEY or text.endswith(" "):
        return "u#" + sha256(text.encode()).hexdigest()
    return USER + text
