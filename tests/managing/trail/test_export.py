"""The audit trail as CSV."""

import pytest

from accesscontrol import grant
from accesscontrol.managing.trail import export


@pytest.mark.parametrize(
    ("cell", "safe"),
    [
        *((start + "A1", "'" + start + "A1") for start in ("=", "+", "-", "@", "\t", "\r", "  =", "\xa0=", '"=')),
        *((f"a{end}=1", f"a{end}'=1") for end in ";\t\r\n"),
        ('a; "@1', "a;' \"@1"),
        ("\0=1", "'=1"),
        *((text, text) for text in ("", "a-b = c@d", "a;b", "é, 🎉")),
    ],
)
def test_no_text_becomes_a_formula(cell, safe):
    assert export.as_plain_text(cell) == safe


def test_the_export_has_every_event_once_as_text(w, trail, monkeypatch):
    monkeypatch.setattr(export, "BATCH_SIZE", 2)
    w.bob.username = "=cmd|é"
    w.bob.save()
    for action in ("view", "change", "delete"):
        grant(w.bob, action, on=w.north_product, note="a;=1")
    heading, *rows = trail.exported()
    assert heading == ["Time", "Changed by", "Event", "Recipient", "On", "Before", "After"]
    assert [row[2] for row in rows] == ["Access changed", "Access changed", "Access given"]
    assert rows[2][3:] == ["'=cmd|é", "Product: product-north", "", "Actions: view · Note: a;'=1"]
