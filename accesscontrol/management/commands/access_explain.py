"""`manage.py access_explain`: prints why a user may or may not act on a row, or who may."""

from __future__ import annotations

from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.core.management import BaseCommand, CommandError, CommandParser

from accesscontrol.engine.access import access
from accesscontrol.engine.who import who
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.granting import user_input


class Command(BaseCommand):
    help = "Say why a user may or may not perform an action on a row; without --user, list who may."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("action")
        parser.add_argument("model", help="Such as docs.document.")
        parser.add_argument("key", help="The row's primary key.")
        parser.add_argument("--field", help="Ask about one field of the row.")
        whom = parser.add_mutually_exclusive_group()
        whom.add_argument("--user", help="The name that the user signs in with.")
        whom.add_argument("--anonymous", action="store_true")

    def handle(self, *args: Any, action: str, model: str, key: str, field: str | None, **options: Any) -> None:
        try:
            policy = user_input.policy_named(model)
            row = policy.model._base_manager.filter(pk=user_input.parse_key(policy, key)).first()
            if row is None:
                raise CommandError(f"There is no {policy.label} with the key {key!r}.")
            if options["user"] is None and not options["anonymous"]:
                names = sorted(str(user.get_username()) for user in who(action, row, field))
                self.stdout.write("\n".join(names) or "Nobody.")
            else:
                self.stdout.write(str(access(_user(options["user"])).explain(action, row, field)))
        except ConfigurationError as error:
            raise CommandError(str(error)) from error


def _user(name: str | None) -> Any:
    users: Any = get_user_model()
    try:
        return None if name is None else users._default_manager.get(**{users.USERNAME_FIELD: name})
    except (users.DoesNotExist, ValidationError, ValueError) as error:
        raise CommandError(f"There is no user {name!r}.") from error
