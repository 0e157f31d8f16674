"""Builds the package, installs it away from the checkout, and follows the README: `python -m tests.manual.install`."""

import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

from tests.manual.reader import ROOT, Reader, blocks

SOURCE = [
    "accesscontrol",
    "benchmarks",
    "docs",
    "example_project",
    "tests",
    "MANIFEST.in",
    "README.md",
    "pyproject.toml",
]

# What the README leaves to its reader.
OWN_CODE = """\
# mysite/settings.py
INSTALLED_APPS += ["documents"]
# documents/models.py
class Project(models.Model):
    pass
class Document(models.Model):
    project = models.ForeignKey(Project, models.CASCADE)
    owner = models.ForeignKey("auth.User", models.CASCADE)
    title = models.TextField()
    budget = models.IntegerField(default=5)
# documents/policies.py
from .models import Document, Project
# documents/api.py
from rest_framework.serializers import ModelSerializer
from rest_framework.viewsets import ModelViewSet
from .models import Document
class DocumentSerializer(ModelSerializer):
    class Meta:
        model, fields = Document, ["title", "budget"]
# documents/views.py
from django.db.models import Sum
from django.http import JsonResponse
from .models import Document
# mysite/urls.py
from documents.views import total
from documents.api import DocumentViewSet
urlpatterns += [path("documents/", DocumentViewSet.as_view({"get": "list"})), path("total/", total)]
"""
DATA = """
from django.contrib.auth.models import User
from documents.models import Document, Project
user, other = User.objects.create_user("user"), User.objects.create_superuser("other")
project, elsewhere = Project.objects.create(), Project.objects.create()
document = Document.objects.create(title="by role", project=project, owner=other)
Document.objects.create(title="owned", project=elsewhere, owner=user)
Document.objects.create(title="hidden", project=elsewhere, owner=other)
"""
ASK = """
import json, accesscontrol
from django.contrib.staticfiles.finders import find
from django.test import Client
client = Client(SERVER_NAME="localhost")
client.force_login(user)
rows = client.get("/documents/").json()
totals = [client.get("/total/").json()]
client.force_login(other)
totals.append(client.get("/total/").json())
page = client.get("/admin/accesscontrol/role/add/").status_code
print(json.dumps([accesscontrol.__file__, rows, totals, page, bool(find("accesscontrol/admin.css"))]))
"""


def run(*command, cwd=None):
    subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.DEVNULL)


def repository(folder):
    """A copy of the working tree, committed, so that a git URL has what is being tested."""
    folder.mkdir()
    for name in [*SOURCE, ".gitignore"]:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)
    run("git", "init", "--quiet", cwd=folder)
    run("git", "add", "--all", cwd=folder)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    run("git", *identity, "commit", "--quiet", "--message", "Copy", cwd=folder)
    return set(subprocess.check_output(["git", "ls-files", "accesscontrol"], cwd=folder, text=True).split())


def build(source, folder, package):
    """The wheel, which is built from the sdist. Each has all of the package and no other code."""
    run(sys.executable, "-m", "build", "--quiet", "--outdir", folder, source)
    (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    with zipfile.ZipFile(wheel) as archive:
        found = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert found == package, found ^ package
    with tarfile.open(sdist) as archive:
        found = {each.name.partition("/")[2] for each in archive if each.isfile() and ".egg-info/" not in each.name}
    expected = package | {"MANIFEST.in", "PKG-INFO", "README.md", "pyproject.toml", "setup.cfg"}
    assert found == expected, found ^ expected
    return wheel


def follow_readme(requirement, folder):
    python = folder / "env/bin/python"
    run(sys.executable, "-m", "venv", "--without-pip", folder / "env")
    run(sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile", requirement, cwd=folder)
    reader = Reader(python, folder)
    reader.run("django-admin startproject mysite .")
    reader.run("python manage.py startapp documents")
    policy, settings, usage = (text for language, text in blocks("README.md") if language == "python")
    for text in (OWN_CODE, policy, f"# mysite/settings.py\n{settings}"):
        reader.write(text)
    reader.run("python manage.py makemigrations documents")
    reader.run("python manage.py migrate")
    path, *answers = json.loads(reader.shell(DATA + usage + ASK))
    assert Path(path).is_relative_to(folder), path
    totals = [{"budget__sum": None}, {"budget__sum": 15}]
    assert answers == [[{"title": "by role"}, {"title": "owned"}], totals, 200, True], answers
    reader.run("python manage.py access_audit")
    print(f"{requirement}: the list is filtered")


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        package = repository(folder / "source")
        wheel = build(folder / "source", folder / "dist", package)
        follow_readme(wheel, folder / "from-wheel")
        follow_readme(f"git+{(folder / 'source').as_uri()}", folder / "from-git")


if __name__ == "__main__":
    main()
