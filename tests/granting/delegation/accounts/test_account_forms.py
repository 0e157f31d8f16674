"""The delegation cap on user accounts and their groups, in Django's generic views and forms."""

import pytest
from django import forms
from django.contrib import admin
from django.contrib.auth.models import Group, User
from django.http import HttpResponse
from django.urls import path
from django.views import generic

from accesscontrol import ALWAYS, AccessMixin, assign, grant, restrict
from accesscontrol.admin import AccessAdminMixin
from tests import factories
from tests.app.models import Doc, Profile
from tests.rest.support import stored


class TestForms:
    """Users have no policy, and Alice may open the pages."""

    class Teams(forms.ModelForm):
        teams = forms.ModelMultipleChoiceField(Group.objects.all())

        class Meta:
            model, fields = Profile, []

        def save(self, commit=True):
            self.instance.user.groups.set(self.cleaned_data["teams"])
            return super().save(commit)

    @pytest.fixture(autouse=True)
    def signed_in(self, w, client, policy):
        policy(Profile, rules={"*": ALWAYS})
        grant(w.alice, "reports.generate")
        User.objects.update(is_staff=True)
        client.force_login(w.alice)

    def page(self, base, **attributes):
        return type("Page", (AccessMixin, base), {"access_view": "reports.generate", "success_url": "/"} | attributes)

    def test_a_form_of_users_is_capped(self, w, client, serve):
        def form_valid(self, form):
            return HttpResponse(form.save())

        form = forms.modelform_factory(User, fields=["username", "groups"])
        serve(path("", self.page(generic.FormView, form_class=form, form_valid=form_valid).as_view()))
        grant(team := factories.GroupFactory(), "view", on=w.b1)
        assert [client.post("/", {"username": "new", **more}).status_code for more in ({"groups": team.pk}, {})] == [
            403,
            200,
        ]

    def test_so_is_leaving_a_group(self, w, client, serve):
        def get_form_kwargs(self):
            return {"data": self.request.POST, "instance": stored(w.alice)}

        def form_valid(self, form):
            return HttpResponse(form.save())

        own = {"get_form_kwargs": get_form_kwargs, "form_valid": form_valid}
        form = forms.modelform_factory(User, fields=["groups"])
        serve(path("", self.page(generic.FormView, form_class=form, **own).as_view()))
        restrict(role := factories.RoleFactory(), "view", on=Doc, where={"pages": 2})
        assign(w.alice.groups.create(name="bound"), role)
        assert client.post("/").status_code == 403

    def test_so_is_a_page_without_a_form(self, w, root, client, serve):
        def post(self, request):
            return HttpResponse(User.objects.filter(pk=request.POST["user"]).update(password="mine"))

        serve(path("", self.page(generic.View, post=post).as_view()))
        assert [client.post("/", {"user": user.pk}).status_code for user in (root, w.bob)] == [403, 200]

    @pytest.mark.parametrize("url", ["/{}/", "/admin/app/profile/{}/change/"])
    def test_so_are_groups_in_an_input_of_the_forms_own(self, w, client, serve, url):
        site = admin.AdminSite()
        site.register(Profile, type("Own", (AccessAdminMixin, admin.ModelAdmin), {"form": self.Teams}))
        view = self.page(generic.UpdateView, model=Profile, form_class=self.Teams).as_view()
        serve(path("admin/", site.urls), path("<pk>/", view))
        team, idle = factories.GroupFactory.create_batch(2)
        grant(team, "view", on=w.b1)
        url = url.format(Profile.objects.create(user=w.alice).pk)
        assert [client.post(url, {"teams": each.pk}).status_code for each in (team, idle)] == [403, 302]
