"""django-allauth, Simple JWT and DRF's tokens, with a policy on the user model that shows nobody."""

import re

import pytest
from django.contrib.auth.models import User
from django.urls import include, path
from rest_framework.authentication import SessionAuthentication, TokenAuthentication
from rest_framework.authtoken.views import obtain_auth_token
from rest_framework.response import Response
from rest_framework.views import APIView
from rest_framework_simplejwt.authentication import JWTAuthentication
from rest_framework_simplejwt.views import TokenObtainPairView, TokenRefreshView

from accesscontrol import unrestricted
from tests.packages.apis.models import Document


class Names(APIView):
    authentication_classes = [JWTAuthentication, TokenAuthentication, SessionAuthentication]

    def get(self, request):
        return Response([str(request.user), *Document.objects.values_list("name", flat=True)])


urlpatterns = [
    path("accounts/", unrestricted()(include("allauth.urls"))),
    path("token/", obtain_auth_token),
    path("jwt/", TokenObtainPairView.as_view()),
    path("refresh/", unrestricted()(TokenRefreshView.as_view())),
    path("names/", Names.as_view()),
]
ALICE = {"username": "alice", "password": "first"}


@pytest.mark.parametrize(("url", "key", "scheme"), [("/token/", "token", "Token"), ("/jwt/", "access", "Bearer")])
def test_a_token_is_issued_and_finds_its_user(visitor, url, key, scheme):
    assert visitor.post(url, ALICE | {"password": "wrong"}).status_code in (400, 401)
    token = visitor.post(url, ALICE).json()[key]
    assert visitor.get("/names/", headers={"Authorization": f"{scheme} {token}"}).json() == ["alice", "doc-a"]
    assert visitor.get("/names/", headers={"Authorization": f"{scheme} wrong"}).status_code == 401
    assert visitor.get("/names/").json() == ["AnonymousUser"]


def test_a_jwt_is_refreshed_while_its_user_is_active(visitor):
    tokens = visitor.post("/jwt/", ALICE).json()
    assert visitor.post("/refresh/", tokens).status_code == 200
    User.objects.update(is_active=False)
    assert visitor.post("/refresh/", tokens).status_code == 401


def test_allauth_signs_up_confirms_resets_and_signs_in(visitor, mailoutbox):
    def post(url, **data):
        return visitor.post(url, data, format="multipart").status_code

    def link():
        return re.search(r"/accounts/\S+", mailoutbox[-1].body)[0]

    assert post("/accounts/signup/", username="alice", email="dave@example.com", password1="initial") == 200
    assert post("/accounts/signup/", username="dave", email="dave@example.com", password1="initial") == 302
    assert b"dave" in visitor.get(link()).content
    assert post(link()) == 302
    assert post("/accounts/password/reset/", email="dave@example.com") == 302
    assert post(visitor.get(link()).url, password1="second", password2="second") == 302
    assert post("/accounts/login/", login="dave", password="initial") == 200
    assert post("/accounts/login/", login="dave", password="second") == 302
    assert visitor.get("/names/").json() == ["dave"]
