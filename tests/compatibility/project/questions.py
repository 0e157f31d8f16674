"""Every question that the release can answer, each under a name that does not depend on generated keys."""

import pickle
from pathlib import Path

import jwt
from django.contrib.auth.models import AnonymousUser, Group
from library.models import Book, Day, Fee, Scan, Shelf, Topic
from library.policies import NAMED
from records import CONDITIONS, FUTURE, SIGNING_KEY, User, named
from rest_framework.test import APIClient, APIRequestFactory

from accesscontrol import access, models, who
from accesscontrol.rest import RealmTokenAuthentication

MODELS = [Shelf, Book, Scan, Topic, Day, Fee, Group]
OURS = ["Grant", "Assignment", "Restriction", "Role", "Realm", "Membership", "Actor", "ClaimMapping", "AuditEvent"]
ROLES = ["reader", "editor", "contractor", "steward"]
CLAIMS = {"access": {"roles": ["editors"]}, "level": 3, "book": "novel"}


def actions_of(model):
    return ["add", "change", "view", "list", "delete", "share", *(["lend", "archive"] if model is Book else [])]


def names(rows):
    return sorted(map(str, rows))


def header(**claims):
    claims |= {"iss": "north-issuer", "aud": "api", "sub": "id|Ü1", "azp": "front-desk", "exp": FUTURE}
    return {"authorization": f"Bearer {jwt.encode(claims, SIGNING_KEY, 'ES256')}"}


def bearer(**claims):
    user, _claims = RealmTokenAuthentication().authenticate(APIRequestFactory().get("/", headers=header(**claims)))
    return user


def users():
    return {str(user): user for user in [*User.objects.all(), AnonymousUser()]} | {"token": bearer(**CLAIMS)}


def decisions():
    """The answers about the project's own models and named permissions."""
    found, everyone = {}, users()
    rows = {model: list(model.objects.all()) for model in MODELS}
    askers = {name: access(user) for name, user in everyone.items()}
    askers |= {
        f"{name} in the south": access(everyone[name], realm=named(models.Realm, "south"))
        for name in ("root", "direct", "holder", "limited")
    }
    for name, asker in askers.items():
        found[f"{name}: has"] = [each for each in NAMED if asker.has(each)]
        found[f"{name}: has_role"] = [each for each in ROLES if asker.has_role(each)]
        for model in MODELS:
            for action in actions_of(model):
                about = f"{action} {model.__name__}"
                found[f"{name}: can {about}"] = names(row for row in rows[model] if asker.can(action, row))
                found[f"{name}: filter {about}"] = names(asker.filter(action, model))
                found[f"{name}: all, any {about}"] = [asker.can(action, model), asker.can_any(action, model)]
        for action in ("view", "change"):
            for book in rows[Book]:
                found[f"{name}: fields {action} {book}"] = sorted(asker.fields(action, book))
            found[f"{name}: filter {action} budget"] = names(asker.filter(action, Book, "budget"))

    for name, user in everyone.items():
        found[f"{name}: has_perm"] = [each for each in NAMED if user.has_perm(each)]
        for model in MODELS:
            for action in actions_of(model):
                permission = f"{model._meta.app_label}.{action}_{model._meta.model_name}"
                allowed = (row for row in [None, *rows[model]] if user.has_perm(permission, row))
                found[f"{name}: has_perm {permission}"] = names(allowed)

    for model in MODELS:
        for row in rows[model]:
            for action in ("view", "change", "lend") if model is Book else ("view",):
                found[f"who {action} {row}"] = names(who(action, row))
    found["who change budget"] = names(who("change", named(Book, "atlas"), "budget"))

    for number in range(len(CONDITIONS)):
        asker = access(bearer(case=number))
        checked = [book for book in rows[Book] if asker.can("delete", book)]
        found[f"condition {number}"] = [names(checked), names(asker.filter("delete", Book))]
    return found


def _pickles():
    return Path(f"{User._meta.model_name}.pickle")


def pickled():
    """Pickles the filtered querysets of each user, and returns their rows."""
    found = {
        f"{name}: {action} {model.__name__}": access(user).filter(action, model)
        for name, user in users().items()
        for model in [*MODELS, *(getattr(models, each) for each in OURS)]
        for action in ("view", "delete")
    }
    found["with a field"] = access(named(User, "direct")).filter("view", Book, "budget")
    for number in range(len(CONDITIONS)):
        found[f"condition {number}"] = access(bearer(case=number)).filter("delete", Book)
    _pickles().write_bytes(pickle.dumps(found))
    return {name: [sorted(str(row.pk) for row in rows)] * 3 for name, rows in found.items()}


def unpickled():
    """The rows of each: as they were kept, fetched again, and fetched after it has been pickled once more."""
    return {
        name: [
            sorted(str(row.pk) for row in each) for each in (rows, rows.all(), pickle.loads(pickle.dumps(rows)).all())
        ]
        for name, rows in pickle.loads(_pickles().read_bytes()).items()
    }


def management():
    """Who may see and change the stored records and the audit trail."""
    found = {}
    for name in ("root", "manager", "direct", "outsider", "holder"):
        asker = access(named(User, name))
        for model in (getattr(models, each) for each in OURS):
            rows = list(model.objects.order_by("pk"))
            for action in ("view", "delete"):
                about = f"{action} {model.__name__}"
                found[f"{name}: can {about}"] = [row.pk for row in rows if asker.can(action, row)]
                found[f"{name}: filter {about}"] = sorted(row.pk for row in asker.filter(action, model))
    return found


def routes():
    """The JSON of the management routes."""
    client = APIClient()
    found = {"me/ by token": client.get("/me/", headers=header(**CLAIMS))}
    for name in ("root", "manager"):
        client.force_authenticate(named(User, name))
        for path in ("grants/", "assignments/", "restrictions/", "roles/", "me/", "actions/?model=library.book&id=1"):
            found[f"{path} as {name}"] = client.get(f"/{path}")
    assert {response.status_code for response in found.values()} == {200}, found
    return {name: response.json() for name, response in found.items()}
