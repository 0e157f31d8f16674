from __future__ import annotations

from functools import cache
from typing import Any

from django.contrib.auth.hashers import make_password
from django.contrib.auth.models import User
from django.core.management import BaseCommand, CommandParser
from django.db import transaction

from accesscontrol import access, assign, grant
from accesscontrol.models import Actor, ClaimMapping, Membership, Realm, Role
from example_project.workspace.issuer import Issuer
from example_project.workspace.models import Activity, Announcement, Document, Project, Tag

PASSWORD = "demo"

#: Tenant to project to documents. The writer and the reviewer work on the first project.
TENANTS = {
    "bakery": {"Spring menu": ["Sourdough recipe", "Price list"], "Second shop": ["Lease terms"]},
    "shipyard": {"Ferry refit": ["Hull survey", "Paint schedule"], "Dry dock": ["Crane tender"]},
}
ACCOUNTS = {
    "manager": "all three documents, with budgets",
    "writer": "one project's two documents, without budgets",
    "reviewer": "the one document to review, which they may publish",
    "customer": "no documents, unless a token says that they subscribe",
}
STAFF = ["manager", "writer", "reviewer"]
#: Actor to the client that its tokens are issued to.
CLIENTS = {"staff": "back-office", "customer": "storefront"}


class Command(BaseCommand):
    help = "Create the sample tenants that are missing, give each a new key, and print logins and tokens."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--port", type=int, default=8000, help="The port to print in addresses.")

    def handle(self, *args: Any, port: int, **options: Any) -> None:
        for slug, projects in TENANTS.items():
            with transaction.atomic():
                realm, created = Realm.objects.get_or_create(slug=slug, defaults={"name": slug.capitalize()})
                # A tenant that exists is left alone, so that a second run undoes nobody's experiments.
                if created:
                    populate(realm, projects)
        Actor.objects.get_or_create(slug="guest", public=True)
        issuers = {}
        for slug in TENANTS:
            with transaction.atomic():
                realm = Realm.objects.get(slug=slug)
                if not realm.actors.exists():
                    add_actors(realm)
                if (issuer := Issuer(realm)).install():
                    issuers[slug] = issuer
        # Last, so that the tenants' users keep the keys that the guide prints.
        defaults = {"password": hashed_password, "is_staff": True, "is_superuser": True}
        User.objects.get_or_create(username="admin", defaults=defaults)
        site = f"http://127.0.0.1:{port}"
        self.stdout.write(guide(site) + "".join(token_guide(site, issuer) for issuer in issuers.values()))


@cache
def hashed_password() -> str:
    """Hashing is slow on purpose, and every sample account has the same password."""
    return make_password(PASSWORD)


def account(realm: Realm, job: str) -> User:
    defaults = {"password": hashed_password, "is_staff": job == "manager"}
    return User.objects.get_or_create(username=f"{realm.slug}-{job}", defaults=defaults)[0]


def add_actors(realm: Realm) -> None:
    actors = {slug: Actor.objects.create(realm=realm, slug=slug, client_id=client) for slug, client in CLIENTS.items()}
    for job in ACCOUNTS:
        # The subject is what tokens call the user. The actor is for when they sign in with a password.
        defaults = {"subject": job, "actor": actors["staff" if job in STAFF else "customer"]}
        Membership.objects.update_or_create(realm=realm, user=account(realm, job), defaults=defaults)
    reader = Role.objects.get(slug="reader")
    ClaimMapping.objects.create(realm=realm, claim="realm_access.roles", value="subscriber", role=reader)


def populate(realm: Realm, projects: dict[str, list[str]]) -> None:
    manager, writer, reviewer = (account(realm, job) for job in STAFF)
    realm.members.add(manager, writer, reviewer)
    assign(manager, "manager", on=realm)
    # Administers the tenant's grants and assignments. It also lets them view the realm, and so choose it in a form.
    assign(manager, "permission-manager", on=realm)
    grant(manager, "pages.report")

    first, second = (Project.objects.create(realm=realm, name=name) for name in projects)
    assign(writer, "writer", on=first)
    for project, owner in [(first, writer), (second, manager)]:
        for title in projects[project.name]:
            # A guarded save, so that the owner gets the policy's creator_role.
            document = access(owner).save(Document(project=project, title=title, owner=owner))
            Document.objects.filter(pk=document.pk).update(budget=100 * len(title))
            Activity.objects.create(project=project, user=owner, text=f"Started {document}")

    urgent = first.documents.earliest("pk")
    urgent.reviewer = reviewer
    urgent.save()
    urgent.tags.add(Tag.objects.create(realm=realm, name="urgent"))
    Announcement.objects.create(realm=realm, title=f"{realm} is hiring", live=True)
    Announcement.objects.create(realm=realm, title=f"{realm} is moving")


def guide(site: str) -> str:
    accounts = "\n".join(f"  {f'{slug}-{job}':19}{sees}" for slug in TENANTS for job, sees in ACCOUNTS.items())
    return f"""
Sign in at {site}/ with the password "{PASSWORD}". Within its own tenant, each account sees:

{accounts}

The pages' menu and buttons follow the policy:

  {site}/documents/    The writer may start, edit and delete documents, and the reviewer may publish one.
  {site}/report/       Only a manager may open it.

These have no permission code. The ORM is enforced, so each account gets its own rows, counts and budgets:

  {site}/documents/export/    A function view
  {site}/ninja/docs           A Django Ninja API, for whoever is signed in to the pages
  python manage.py digest    A background task

The admin, at {site}/admin/, takes each tenant's manager, and the superuser "admin":

  {site}/admin/workspace/project/2/access/     As bakery-manager, make bakery-writer a writer until Friday.
  {site}/admin/workspace/document/3/access/    See who can open it, and check why bakery-reviewer cannot.
  {site}/admin/accesscontrol/role/             As admin, edit a role's grid.
  {site}/admin/accesscontrol/auditevent/       See who changed what.

Things to try with the API:

  # Each account gets a different list.
  curl -u bakery-writer:{PASSWORD} {site}/api/documents/
  curl -u shipyard-manager:{PASSWORD} {site}/api/documents/
  # Another tenant's document is a 404.
  curl -u shipyard-manager:{PASSWORD} {site}/api/documents/1/
  # The writer may not set a budget, or publish their own work. The reviewer may publish it, once.
  curl -u bakery-writer:{PASSWORD} -X PATCH -d budget=5 {site}/api/documents/1/
  curl -u bakery-writer:{PASSWORD} -X POST {site}/api/documents/1/publish/
  curl -u bakery-reviewer:{PASSWORD} -X POST {site}/api/documents/1/publish/
  # Budgets are hidden in nested rows too, and cannot be found by filtering or sorting.
  curl -u bakery-writer:{PASSWORD} {site}/api/projects/
  curl -u bakery-manager:{PASSWORD} '{site}/api/documents/?budget__gte=1100&ordering=budget'
  curl -u bakery-writer:{PASSWORD} '{site}/api/documents/?budget__gte=1100&ordering=budget'
  # A search covers the project's name only for those who may view the project.
  curl -u bakery-writer:{PASSWORD} '{site}/api/documents/?search=spring'
  curl -u bakery-reviewer:{PASSWORD} '{site}/api/documents/?search=spring'
  # The writer shares a document with the reviewer (user 3), who may then view it.
  curl -u bakery-writer:{PASSWORD} {site}/api/access/grants/ \\
    -d 'user=3&model=workspace.document&row=2&actions=view,list'
  curl -u bakery-reviewer:{PASSWORD} '{site}/api/access/actions/?model=workspace.document&id=2&id=3'
  # A manager administers one tenant.
  curl -u bakery-manager:{PASSWORD} {site}/api/access/me/
  curl -u bakery-manager:{PASSWORD} {site}/api/access/assignments/
  # A view without HasAccess, whose plain queries are enforced.
  curl -u bakery-writer:{PASSWORD} {site}/api/outline/
  # The log shows to whoever may view its project.
  curl -u bakery-writer:{PASSWORD} {site}/api/activity/
  # A draft is reached only with the _ref that its list gave. That allows an edit, but not a delete.
  curl -u bakery-writer:{PASSWORD} {site}/api/drafts/2/
  REF=$(curl -s -u bakery-writer:{PASSWORD} '{site}/api/drafts/' | sed 's/.*"_ref":"\\([^"]*\\)".*/\\1/')
  curl -u bakery-writer:{PASSWORD} -H "X-Access-Ref: $REF" -X PATCH -d body=Revised {site}/api/drafts/2/
  curl -u bakery-writer:{PASSWORD} -H "X-Access-Ref: $REF" -X DELETE {site}/api/drafts/2/
  # The OpenAPI schema needs no account.
  curl {site}/api/schema/

The public actor, "guest", needs no account or token:

  # Live announcements are exposed to it. Documents are not.
  curl {site}/api/announcements/
  curl {site}/api/documents/
"""


def token_guide(site: str, issuer: Issuer) -> str:
    customer = issuer.token("customer", CLIENTS["customer"], realm_access={"roles": ["subscriber"]})
    staff = issuer.token("manager", CLIENTS["staff"])
    return f"""
The {issuer.realm.slug}'s "customer" and "staff" actors, with tokens that last a day:

  # The customer's "subscriber" claim maps to the reader role. Projects are not exposed to customers.
  curl {site}/api/documents/ -H 'Authorization: Bearer {customer}'
  curl {site}/api/projects/ -H 'Authorization: Bearer {customer}'
  # They are exposed to staff.
  curl {site}/api/projects/ -H 'Authorization: Bearer {staff}'
"""
