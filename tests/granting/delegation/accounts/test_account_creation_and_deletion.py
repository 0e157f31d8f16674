"""The delegation cap on creating and deleting user accounts."""

import pytest
from django.contrib.auth.models import User
from rest_framework.decorators import action
from rest_framework.response import Response

from accesscontrol import ALWAYS, access, assign, me, where
from accesscontrol.models import Membership
from tests.app.models import Doc, Profile
from tests.granting.delegation.support import FIELDS, api, without_policy
from tests.granting.support import MANAGER
from tests.rest.support import serializer, stored, viewset


@pytest.mark.usefixtures("anyone")
class TestCreatingAndDeleting:
    @pytest.mark.parametrize("flag", ["is_superuser", "is_staff"])
    def test_nobody_signs_up_with_a_flag(self, w, serve, policy, flag):
        def create(self, data):
            user = User.objects.create(**data)
            user.set_password("secret")
            user.save()
            return user

        policy(User, public={"add": ALWAYS})
        serve(users=viewset(User, serializer(User, ["username", flag], create=create)))
        assert api(None).post("/users/", {"username": "new", flag: True}).status_code == 403
        assert api(None).post("/users/", {"username": "new"}).status_code == 201

    def test_a_user_without_a_policy_is_capped_when_made_in_bulk_or_saved_twice(self, w, serve, policy):
        def create(self, data):
            if data["level"]:
                [user] = User.objects.bulk_create([User(pk=10**6 + data["level"], **data["user"])])
            else:
                user = User.objects.create(**data["user"])
                user.set_password("secret")
                user.save()
            return Profile.objects.create(user=user)

        policy(Profile, rules={"*": ALWAYS})
        policy(Doc, rules={"view": ~where(owner=me)})
        Doc.objects.update(owner=w.alice)
        serve(profiles=viewset(Profile, serializer(Profile, user=serializer(User, FIELDS)(), create=create)))
        with without_policy(User):
            for level, flag, status in [(0, True, 403), (1, True, 403), (0, False, 201), (1, False, 201)]:
                body = {"level": level, "user": {"username": f"new{level}", "password": "x", "is_superuser": flag}}
                assert api(w.alice).post("/profiles/", body).status_code == status

    def test_a_user_of_two_realms_is_removed_from_one_and_not_deleted(self, shops, serve):
        w = shops
        serve(users=viewset(User), memberships=viewset(Membership))
        assign(w.alice, MANAGER, on=w.north)
        w.north.members.add(w.bob, w.carol)
        w.south.members.add(w.bob)
        client, membership = api(w.alice), w.north.memberships.get(user=w.bob)
        assert [client.delete(f"/users/{user.pk}/").status_code for user in (w.bob, w.carol)] == [403, 204]
        assert client.delete(f"/memberships/{membership.pk}/").status_code == 204
        assert client.delete(f"/users/{w.bob.pk}/").status_code == 403
        access(w.bob).delete(stored(w.bob))
        assert not w.south.members.exists()

    def test_a_custom_action_deletes_no_superuser(self, w, root, serve, policy):
        @action(detail=True, methods=["post"])
        def publish(self, request, pk):
            self.get_object().delete()
            return Response()

        policy(User, actions={"publish": 32})
        serve(users=viewset(User, publish=publish))
        assert [api(w.alice).post(f"/users/{user.pk}/publish/").status_code for user in (root, w.bob)] == [403, 200]
