import base64
import json
import threading
import time
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from rest_framework.test import APIClient, APIRequestFactory

from accesscontrol.models import ClaimMapping, Role
from accesscontrol.rest import RealmTokenAuthentication

INVALID = (401, "INVALID_TOKEN")
DOWN = (503, "PROVIDER_UNAVAILABLE")


@cache
def private_key(name):
    """An RSA key. The one named "short" is one byte under the least allowed."""
    return rsa.generate_private_key(65537, 2040 if name == "short" else 2048)


def pem(key):
    return (
        key.public_key()
        .public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
        .decode()
    )


def jwk(name, **more):
    return jwt.algorithms.RSAAlgorithm.to_jwk(private_key(name).public_key(), as_dict=True) | {"kid": name, **more}


def payload(realm="north", **claims):
    """A claim that is None is left out."""
    usual = {"iss": f"https://{realm}.test/", "aud": "api", "sub": "alice-sub", "exp": int(time.time()) + 600}
    return {name: value for name, value in (usual | claims).items() if value is not None}


def encoded(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def signed(header, body, key=None, algorithm="RS256"):
    """Signs these very bytes, which PyJWT's own encoder would mend or refuse."""
    text = f"{encoded(header)}.{encoded(body)}"
    return f"{text}.{encoded(jwt.get_algorithm_by_name(algorithm).sign(text.encode(), key or private_key('north')))}"


def token(realm="north", key=None, algorithm="RS256", headers=None, **claims):
    """A header or a claim that is None is left out."""
    header = {"alg": algorithm, "typ": "JWT"} | (headers or {})
    header = {name: value for name, value in header.items() if value is not None}
    parts = (json.dumps(part).encode() for part in (header, payload(realm, **claims)))
    return signed(*parts, key or private_key(realm), algorithm)


def bearing(text):
    client = APIClient()
    client.credentials(HTTP_AUTHORIZATION=f"Bearer {text}")
    return client


def user_of(text):
    return RealmTokenAuthentication().authenticate(APIRequestFactory().get("/", HTTP_AUTHORIZATION=f"Bearer {text}"))[0]


def status(text):
    return bearing(text).get("/shops/").status_code


@contextmanager
def key_server():
    """A JWKS endpoint on loopback. Set `body`, `status` or `delay`; `hits` counts its requests."""
    state = SimpleNamespace(body={"keys": [jwk("north")]}, status=200, delay=0, hits=0)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.hits += 1
            time.sleep(state.delay)
            self.send_response(state.status if self.path == "/keys" else 200)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(state.body if isinstance(state.body, bytes) else json.dumps(state.body).encode())

        def log_message(self, *args):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.handle_error = lambda *args: None
    state.url = f"http://127.0.0.1:{server.server_port}/keys"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield state
    finally:
        server.shutdown()
        server.server_close()


def mapping(realm, claim="roles", value="boss", role="editor", **more):
    return ClaimMapping.objects.create(realm=realm, claim=claim, value=value, role=Role.objects.get(slug=role), **more)
