"""An application's own admin of roles."""

import pytest
from django.contrib import admin
from django.contrib.messages import get_messages

from accesscontrol.admin import AccessAdminMixin
from accesscontrol.admin.pages.roles import RoleAdmin
from accesscontrol.models import Role
from tests import factories
from tests.admin.support import edit, errors

LINKS = Role.includes.through


def role_admin(*bases, end):
    links = type("Links", (AccessAdminMixin, admin.TabularInline), {"model": LINKS, "fk_name": end})
    return type("Own", bases, {"fields": ["name"], "prepopulated_fields": {}, "inlines": [links]})


def post(client, role, **row):
    body = {"name": "renamed", "Role_includes-TOTAL_FORMS": 1, "Role_includes-INITIAL_FORMS": int("id" in row)}
    return client.post(edit(role), body | {f"Role_includes-0-{name}": value for name, value in row.items()})


def told(response):
    return " ".join(map(str, get_messages(response.wsgi_request)))


@pytest.mark.parametrize("bases", [(AccessAdminMixin, admin.ModelAdmin), (admin.ModelAdmin,), (RoleAdmin,)])
@pytest.mark.parametrize(("near", "far"), [("from_role", "to_role"), ("to_role", "from_role")])
def test_an_inline_over_included_roles_refuses_a_cycle(root, admins, bases, near, far):
    admins((Role, role_admin(*bases, end=near)))
    role, other, free = factories.RoleFactory.create_batch(3)
    LINKS.objects.create(**{near: other, far: role})
    root.get(edit(role))
    for closing in (other, role):
        response = post(root, role, **{far: closing.pk})
        assert "cycle" in (errors(response)[0] if RoleAdmin in bases else told(response))
        assert not LINKS.objects.filter(**{near: role}).exists()
    assert not Role.objects.filter(name="renamed").exists()
    post(root, role, **{far: free.pk})
    link = LINKS.objects.get(**{near: role, far: free})
    post(root, role, id=link.pk, **{far: other.pk})
    assert LINKS.objects.filter(**{near: role, far: free}).exists()


def test_a_cycle_in_the_includes_field_is_a_message(root, admins):
    admins((Role, type("Own", (AccessAdminMixin, admin.ModelAdmin), {"fields": ["includes"]})))
    role, other = factories.RoleFactory.create_batch(2)
    other.includes.add(role)
    assert "cycle" in told(root.post(edit(role), {"includes": other.pk}))
    assert not role.includes.exists()
