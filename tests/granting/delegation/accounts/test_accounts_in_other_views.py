"""The delegation cap on user accounts that the view of another model writes."""

import pytest
from django.contrib.auth.models import Group, User
from django.db import connection
from django.db.models import F
from rest_framework import serializers

from accesscontrol import ALWAYS, grant, granted, me, where
from tests import factories
from tests.app.models import Doc, Profile
from tests.granting.delegation.support import api
from tests.rest.support import serializer, stored, viewset
from tests.support import allowed


class TestAViewOfAnotherModel:
    """A profile's serializer writes to its user in code of its own. Users have no policy."""

    @pytest.fixture
    def send(self, w, serve, policy):
        policy(Profile, rules={"*": ALWAYS})

        def run(user, write, body=None, **fields):
            def update(self, instance, data):
                write(instance.user, data)
                return instance

            Profile.objects.get_or_create(user=user)
            serve(profiles=viewset(Profile, serializer(Profile, update=update, **fields)))
            return api(stored(w.alice)).patch(f"/profiles/{user.pk}/", body or {}).status_code

        return run

    @staticmethod
    def setting(**values):
        return lambda user, data: (vars(user).update(values), user.save())

    def test_it_takes_over_and_ends_no_account(self, w, root, send):
        assert [send(user, self.setting(email="a@example.test")) for user in (root, w.bob)] == [403, 200]
        assert [send(user, self.setting(is_active=False)) for user in (root, w.bob)] == [403, 200]
        assert send(w.alice, self.setting(is_staff=True)) == 403
        assert send(root, lambda user, data: user.delete()) == 403
        assert send(w.carol, lambda user, data: User.objects.update(is_superuser=~F("is_staff"))) == 403

    def test_an_upsert_does_not_either(self, w, root, send):
        def upsert(user, data):
            unique = ["username"] if connection.features.supports_update_conflicts_with_target else None
            rows = [User(username=root.username, password="mine")]
            User.objects.bulk_create(rows, update_conflicts=True, update_fields=["password"], unique_fields=unique)

        assert send(w.bob, upsert) == 403

    def test_the_rest_is_the_applications_own_doing(self, w, root, send, policy):
        policy(Doc, rules={"view": granted() | where(name=me.first_name)})
        grant(team := factories.GroupFactory(), "view", on=w.b1)
        assert [send(user, self.setting(first_name="doc-a1")) for user in (root, w.alice)] == [200, 200]
        assert send(w.alice, lambda user, data: user.groups.add(team)) == 200
        assert allowed(stored(w.alice), "view", Doc) == {w.a1, w.b1}

    def test_unless_the_caller_chooses_the_groups(self, w, send):
        def join(user, data):
            user.groups.set(data["teams"])

        team, idle = factories.GroupFactory.create_batch(2)
        grant(team, "view", on=w.b1)
        teams = serializers.PrimaryKeyRelatedField(queryset=Group.objects.all(), many=True, write_only=True)
        assert [send(w.alice, join, {"teams": [each.pk]}, teams=teams) for each in (team, idle)] == [403, 200]
