"""Reads PEM public keys, and says which algorithms each may verify tokens with. It needs the `tokens` extra."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from django.core.exceptions import ValidationError
from django.utils.translation import gettext as _

if TYPE_CHECKING:
    # Older versions of cryptography lack it.
    from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes

#: RFC 7518, sections 3.3 and 3.5.
MIN_RSA_BITS = 2048

_CURVES = {"secp256r1": "ES256", "secp384r1": "ES384", "secp521r1": "ES512"}
_RSA = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
ALGORITHMS = (*_RSA, *_CURVES.values(), "EdDSA")


def algorithms_for(public: object) -> tuple[str, ...]:
    """The algorithms that a key may verify. Raises `ValidationError`, with the reason, if there are none.

    They follow from the key's type, so that a token cannot have a public key used as a shared secret.
    """
    if isinstance(public, rsa.RSAPublicKey):
        if public.key_size < MIN_RSA_BITS:
            message = _("This RSA key has %(bits)d bits. It needs at least %(least)d.")
            raise ValidationError(message % {"bits": public.key_size, "least": MIN_RSA_BITS})
        # Older versions of `cryptography` load such a key from PEM.
        if public.public_numbers().e == 1:
            raise ValidationError(_("This RSA key has the exponent 1, so anyone can sign with it."))
        return _RSA
    if isinstance(public, ec.EllipticCurvePublicKey) and public.curve.name in _CURVES:
        return (_CURVES[public.curve.name],)
    if isinstance(public, ed25519.Ed25519PublicKey | ed448.Ed448PublicKey):
        return ("EdDSA",)
    raise ValidationError(_("This key cannot verify tokens. Use RSA, P-256, P-384, P-521, Ed25519 or Ed448."))


def read_pem(text: str) -> list[PublicKeyTypes | None]:
    """The key of each public key or certificate in `text`, with None for a block that cannot be read."""
    return [_read_block(f"-----BEGIN{block}") for block in text.split("-----BEGIN")[1:]]


def _read_block(block: str) -> PublicKeyTypes | None:
    try:
        if "CERTIFICATE-" in block:
            return x509.load_pem_x509_certificate(block.encode()).public_key()
        return load_pem_public_key(block.encode())
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return None
