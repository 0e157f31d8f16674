"""Makes restoring a soft-deleted row one write, with all that was deleted with it, which needs `change` on each."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from django.db import router
from django.db.models import Model

from accesscontrol.enforcement.writes.positions import Layout, place
from accesscontrol.internals.hooks import intercept


def _restore(flag: str, original: Callable[..., Any], row: Model, /, *args: Any, **kwargs: Any) -> Any:
    model: Any = type(row)
    using = kwargs.get("using") or router.db_for_write(model, instance=row)
    restore = partial(original, row, *args, **kwargs)
    return place(model, row, using, Layout(model._meta.get_field(flag)), restore, [row])


def install() -> None:
    """Hook django-safedelete and django-soft-delete, if the project's models have imported them."""
    if (module := sys.modules.get("safedelete.models")) is not None:
        intercept(module.SafeDeleteModel, "undelete", partial(_restore, module.FIELD_NAME))
    if (module := sys.modules.get("django_softdelete.models")) is not None:
        intercept(module.SoftDeleteModel, "restore", partial(_restore, "deleted_at"))
