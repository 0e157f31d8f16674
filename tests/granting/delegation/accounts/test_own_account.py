"""The delegation cap on a user who edits their own account."""

import pytest
from django.contrib.auth.models import User
from django.http import HttpResponse
from django.urls import path
from django.views import generic
from rest_framework import serializers
from rest_framework.response import Response

from accesscontrol import AccessDenied, AccessMixin, access, me, where
from tests.app.models import Doc, Profile
from tests.granting.delegation.support import api
from tests.rest.support import serializer, stored, viewset


class TestOwnProfile:
    @pytest.fixture(autouse=True)
    def own(self, w, policy):
        policy(User, rules={"view": where(pk=me.pk), "change": where(pk=me.pk)})

    def test_rest_says_which_field(self, w, serve):
        serve(users=viewset(User))
        response = api(w.alice).patch(f"/users/{w.alice.pk}/", {"is_superuser": True})
        assert (response.status_code, response.json()["fields"]) == (403, ["is_superuser"])

    def test_the_edited_user_may_be_the_requests_own_object(self, w, serve):
        serve(users=viewset(User, get_object=lambda self: self.request.user))
        assert api(stored(w.alice)).patch("/users/me/", {"is_superuser": True}).status_code == 403
        assert api(stored(w.alice)).patch("/users/me/", {"is_active": False}).status_code == 200
        assert not stored(w.alice).is_superuser

    def test_so_may_the_one_that_is_saved_in_python(self, w):
        mine = access(w.alice)
        w.alice.is_superuser = True
        with pytest.raises(AccessDenied):
            mine.save(w.alice)
        w.alice.is_superuser, w.alice.first_name = False, "Al"
        assert stored(mine.save(w.alice)).first_name == "Al"

    def test_so_may_the_one_that_a_handler_saves(self, w, serve):
        def partial_update(self, request, pk):
            request.user.is_superuser = True
            request.user.save()
            return Response()

        serve(users=viewset(User, partial_update=partial_update))
        assert api(stored(w.alice)).patch(f"/users/{w.alice.pk}/").status_code == 403

    def test_an_unsaved_profile_does_not_authorize_itself(self, w, policy):
        policy(Profile, rules={"change": where(level__lte=me.profile.level)})
        Profile.objects.create(user=w.alice)
        w.alice.profile.level = 9
        with pytest.raises(AccessDenied):
            access(w.alice).save(w.alice.profile)

    def test_an_invalid_form_does_not_render_as_the_superuser_that_it_asked_for(self, w, serve, client):
        class Edit(AccessMixin, generic.UpdateView):
            model, fields = User, ["username", "is_superuser"]

            def get_object(self):
                return self.request.user

            def form_invalid(self, form):
                return HttpResponse(str(access(self.request).filter("view", Doc).count()))

        serve(path("me/", Edit.as_view()))
        client.force_login(w.alice)
        assert client.post("/me/", {"is_superuser": "on"}).text == "0"

    def test_nor_does_the_refusal_of_a_serializer(self, w, serve):
        def handle_exception(self, error):
            return Response(access(self.request).filter("view", Doc).count())

        def update(self, instance, data):
            vars(instance).update(data)
            raise serializers.ValidationError("No.")

        own = {"get_object": lambda self: self.request.user, "handle_exception": handle_exception}
        serve(users=viewset(User, serializer(User, update=update), **own))
        assert api(stored(w.alice)).patch("/users/me/", {"is_superuser": True}).json() == 0
