import re
import shutil
import sys
from itertools import groupby

import pytest
from django.core.management import get_commands

from accesscontrol.conf import Settings
from tests.manual.reader import ROOT, Reader, blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

PAGES_AS_ALICE = """
from django.contrib.auth.models import User
from django.test import Client
client = Client(SERVER_NAME="localhost")
client.force_login(User.objects.get(username="alice"))
pages = [client.get(f"/admin/documents/document/{key}/change/") for key in (1, 2)]
print([(page.status_code, 'name="title"' in page.text, "budget" in page.text.lower()) for page in pages])
print(client.get("/totals/").json(), Client(SERVER_NAME="localhost").get("/totals/").json())
"""


@pytest.mark.skipif(not shutil.which("curl"), reason="The tutorial uses curl.")
@pytest.mark.slow
def test_the_tutorial_does_what_it_says(tmp_path):
    reader = Reader(sys.executable, tmp_path, PYTHONPATH=str(ROOT))
    for language, group in groupby(blocks("docs/tutorial.md"), key=lambda block: block[0]):
        text = "".join(text for _, text in group)
        if language == "sh":
            for line in text.splitlines():
                reader.run(line)
        else:
            {"python": reader.write, "pycon": reader.session, "console": reader.console}[language](text)
    assert reader.shell(PAGES_AS_ALICE).splitlines() == [
        "[(200, True, False), (200, False, False)]",
        "{'count': 2, 'budget': None} {'count': 0, 'budget': None}",
    ]


def anchors(page):
    prose = re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.M | re.S)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"^#+ (.*)", prose, re.M)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in readme] == []


def test_the_reference_has_every_setting_and_command():
    reference = (ROOT / "docs/reference.md").read_text()
    commands = [name for name, app in get_commands().items() if app == "accesscontrol"]
    assert commands
    assert [name for name in [*Settings.__annotations__, *commands] if f"| `{name}" not in reference] == []
