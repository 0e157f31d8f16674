"""A Django Ninja API with no permission code: under the middleware, the ORM hides rows and refuses writes."""

from django.db.models import Count
from django.http import HttpRequest
from django.shortcuts import get_object_or_404
from ninja import ModelSchema, NinjaAPI
from ninja.security import django_auth

from example_project.workspace.models import Document, Project

api = NinjaAPI(title="Workspace", auth=django_auth)


class ProjectOut(ModelSchema):
    document_count: int

    class Meta:
        model = Project
        fields = ["id", "name"]


class DocumentOut(ModelSchema):
    class Meta:
        model = Document
        fields = ["id", "title", "status", "budget"]


class DocumentChanges(ModelSchema):
    class Meta:
        model = Document
        fields = ["title", "budget"]
        fields_optional = "__all__"


@api.get("/projects", response=list[ProjectOut])
def projects(request: HttpRequest):
    return Project.objects.annotate(document_count=Count("documents")).order_by("pk")


@api.get("/documents", response=list[DocumentOut])
def documents(request: HttpRequest):
    return Document.objects.all()


@api.patch("/documents/{int:pk}", response=DocumentOut)
def change_document(request: HttpRequest, pk: int, changes: DocumentChanges):
    document = get_object_or_404(Document, pk=pk)
    for name, value in changes.dict(exclude_none=True).items():
        setattr(document, name, value)
    document.save()
    return document
