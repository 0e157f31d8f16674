"""`manage.py access_action`: updates the stored records after a custom action is renamed or removed in a policy."""

from __future__ import annotations

from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser
from django.db import transaction
from django.db.models import QuerySet

from accesscontrol.exceptions import ConfigurationError, unknown
from accesscontrol.granting import storage
from accesscontrol.models import Grant, Restriction
from accesscontrol.models.grants import ActionBit
from accesscontrol.models.records import content_type_id, primary_database
from accesscontrol.policy.registry import registry
from accesscontrol.trail import recording
from accesscontrol.trail.event_json import State


class Command(BaseCommand):
    help = "Say what became of a custom action whose bit the policy now names differently."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("model", help="Such as docs.document.")
        parser.add_argument("action", help="The name that the action had at the last migrate.")
        what = parser.add_mutually_exclusive_group(required=True)
        what.add_argument("--rename", action="store_true", help="Its grants now give the action that has its bit.")
        what.add_argument("--drop", action="store_true", help="Take it out of every grant and restriction.")

    def handle(self, *args: Any, model: str, action: str, rename: bool, **options: Any) -> None:
        try:
            policy = registry.by_label(model)
        except ConfigurationError as error:
            raise CommandError(str(error)) from error
        using, kind = primary_database(), content_type_id(policy.model)
        recorded = list(ActionBit.objects.using(using).filter(content_type_id=kind))
        if action not in (names := {entry.name for entry in recorded}):
            raise CommandError(unknown("recorded action", action, names, policy.label))
        # While two actions swap names, two bits are recorded under one name. Take the one that differs from the policy.
        entries = {entry.name: entry for entry in recorded if policy.bits.get(entry.name) != entry.bit}
        if action not in entries:
            raise CommandError(f"{action!r} still has its bit on {policy.label}; change the policy first.")
        entry = entries[action]
        if rename:
            if not policy.names(entry.bit):
                raise CommandError(f"No action of {policy.label} has the bit {entry.bit} now.")
            entry.name = policy.names(entry.bit)[0]
            target, label = (kind, None, None, None), policy.model._meta.label_lower
            was, now = (State(target, {"model": label, "action": name}) for name in (action, entry.name))
            with transaction.atomic(using=using):
                entry.save()
                recording.write("action", recording.with_places([(was, now)], using), using)
            self.stdout.write(f"Grants of {action!r} now give {entry.name!r}.")
            return
        with transaction.atomic(using=using):
            stored: list[QuerySet[Any]] = [Grant.objects.using(using), Restriction.objects.using(using)]
            found = [(records.filter(content_type_id=kind), entry.bit) for records in stored]
            count = storage.remove(found, bits={each.bit: each.name for each in recorded})
            entry.delete()
        self.stdout.write(f"Took {action!r} out of {count} grants and restrictions.")
