"""A background task. There is no request here, so `enforced()` says whose queries these are."""

from typing import Any

from django.contrib.auth.models import User
from django.core.management import BaseCommand
from django.db.models import Count, Sum

from accesscontrol import enforced
from example_project.workspace.models import Document


class Command(BaseCommand):
    help = "Print each user's summary of the drafts, as a nightly job would mail it."

    def handle(self, *args: Any, **options: Any) -> None:
        for user in User.objects.filter(is_active=True).order_by("username"):
            with enforced(user):
                self.stdout.write(f"{user}: {summary()}")


def summary() -> str:
    drafts = Document.objects.filter(status=Document.Status.DRAFT).aggregate(count=Count("pk"), budget=Sum("budget"))
    budget = "" if drafts["budget"] is None else f", budget {drafts['budget']:.2f}"
    return f"drafts {drafts['count']}{budget}"
