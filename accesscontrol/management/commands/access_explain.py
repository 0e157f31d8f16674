"""`manage.py access_explain`: prints why a user may or may not act on a row, or who may."""

from __future__ import annotations

from typing import Any

from django.apps import apps
from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.core.management import BaseCommand, CommandError, CommandParser
from django.db.models import Model

from accesscontrol.engine.access import access
from accesscontrol.engine.who import who
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.granting import user_input
from accesscontrol.models import Realm


class Command(BaseCommand):
    help = "Say why a user may or may not perform an action on a row; without --user, list who may."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("action")
        parser.add_argument("model", help="Such as docs.document.")
        parser.add_argument("key", help="The row's primary key.")
        parser.add_argument("--field", help="Ask about one field of the row.")
        parser.add_argument("--realm", help="Confine the user: the slug of a realm, or a tenant as app.model:key.")
        parser.add_argument(
            "--given", action="append", default=[], metavar="NAME=VALUE", help="A value that rules read as given.NAME."
        )
        whom = parser.add_mutually_exclusive_group()
        whom.add_argument("--user", help="The name that the user signs in with.")
        whom.add_argument("--anonymous", action="store_true")
        whom.add_argument("--holders", metavar="APP.MODEL", help="List the teams or groups of this model, not users.")

    def handle(self, *args: Any, action: str, model: str, key: str, field: str | None, **options: Any) -> None:
        asks_who = options["user"] is None and not options["anonymous"]
        if asks_who and options["realm"] is not None:
            raise CommandError("--realm needs --user or --anonymous.")
        if malformed := [pair for pair in options["given"] if "=" not in pair]:
            raise CommandError(f"--given takes NAME=VALUE, not {malformed[0]!r}.")
        given = dict(pair.split("=", 1) for pair in options["given"])
        try:
            row = _row(model, key)
            if asks_who:
                holders = _model(options["holders"])
                found = who(action, row, field, holders=holders, given=given)
                names = sorted(str(each if holders else each.get_username()) for each in found)
                self.stdout.write("\n".join(names) or "Nobody.")
            else:
                asking = access(_user(options["user"]), _tenant(options["realm"]), given)
                self.stdout.write(str(asking.explain(action, row, field)))
        except ConfigurationError as error:
            raise CommandError(str(error)) from error


def _row(label: str, key: str) -> Model:
    policy = user_input.policy_named(label)
    row = policy.model._base_manager.filter(pk=user_input.parse_key(policy, key)).first()
    if row is None:
        raise CommandError(f"There is no {policy.label} with the key {key!r}.")
    return row


def _model(label: str | None) -> type[Model] | None:
    try:
        return None if label is None else apps.get_model(label)
    except (LookupError, ValueError) as error:
        raise CommandError(f"There is no model {label!r}.") from error


def _tenant(name: str | None) -> Model | None:
    if name is None:
        return None
    if ":" in name:
        return _row(*name.split(":", 1))
    if (realm := Realm.objects.filter(slug=name).first()) is None:
        raise CommandError(f"There is no realm {name!r}. Name a tenant of your own as app.model:key.")
    return realm


def _user(name: str | None) -> Any:
    users: Any = get_user_model()
    try:
        return None if name is None else users._default_manager.get(**{users.USERNAME_FIELD: name})
    except (users.DoesNotExist, ValidationError, ValueError) as error:
        raise CommandError(f"There is no user {name!r}.") from error
