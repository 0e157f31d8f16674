"""Each test fails when Django or DRF changes, or stops calling, a private method that enforcement replaces."""

import inspect

import pytest
from asgiref.sync import async_to_sync
from django import forms
from django.apps import apps
from django.contrib.admin import AdminSite, ModelAdmin
from django.contrib.admin.helpers import AdminReadonlyField
from django.contrib.admin.templatetags.admin_list import items_for_result
from django.contrib.contenttypes.fields import ReverseGenericManyToOneDescriptor
from django.db.models import Count
from django.db.models.expressions import RawSQL
from django.test import AsyncClient, Client, RequestFactory
from rest_framework.request import Request

from accesscontrol.internals import hooks
from tests.app.models import Doc, Memo, Project, Tag

docs = Doc.objects.all()


def generic_manager_class():
    descriptors = (each for model in apps.get_models() for each in vars(model).values())
    found = next(each for each in descriptors if isinstance(each, ReverseGenericManyToOneDescriptor))
    return type(found)(found.rel).related_manager_cls


def changelist(w):
    request, admin = RequestFactory().get("/"), ModelAdmin(Doc, AdminSite())
    request.user, admin.list_display_links = w.alice, None
    return admin.get_changelist_instance(request)


def read_only_field(doc):
    form = forms.modelform_factory(Doc, fields=[])(instance=doc)
    return AdminReadonlyField(form, "name", is_first=True, model_admin=ModelAdmin(Doc, AdminSite()))


#: For each point: the first parameters that its hooks rely on, and a public call that has to reach it.
POINTS = {
    "begin compiling": ("self", lambda w: docs.count()),
    "select list": ("self with_col_aliases", lambda w: docs.first()),
    "from clause": ("self", lambda w: docs.exists()),
    "results": ("self", lambda w: docs.values_list("name").first()),
    "execute": ("self", lambda w: docs.update(pages=2)),
    "execute insert": ("self", lambda w: Tag.objects.bulk_create([Tag()])),
    "subquery": ("self compiler connection", lambda w: docs.filter(project__in=Project.objects.all()).count()),
    "join": ("self compiler connection", lambda w: docs.select_related("project").first()),
    "where": ("self compiler connection", lambda w: docs.exclude(pages=1).count()),
    "extra where": ("self compiler connection", lambda w: docs.extra(where=["1 = 1"]).count()),
    "raw expression": ("self compiler connection", lambda w: docs.annotate(n=RawSQL("1", ())).first()),
    "column": ("self compiler connection", lambda w: docs.values("name").first()),
    "aggregate": ("self compiler connection", lambda w: docs.aggregate(Count("pk"))),
    "cursor": ("self sql params many executor", lambda w: list(Tag.objects.raw("SELECT * FROM app_tag"))),
    "prefetch": ("instances prefetcher lookup level", lambda w: docs.prefetch_related("tags").first()),
    "get to-one": ("self instance cls", lambda w: w.a1.project),
    "set to-one": ("self instance value", lambda w: Doc(project=w.pA)),
    "get reverse to-one": ("self instance cls", lambda w: hasattr(w.a1, Memo._meta.model_name)),
    "reverse manager": ("superclass rel", lambda w: type(Project.docs)(Project.docs.rel).related_manager_cls),
    "link manager": ("superclass rel reverse", lambda w: type(Doc.tags)(Doc.tags.rel).related_manager_cls),
    "generic manager": ("superclass rel", lambda w: generic_manager_class()),
    "admin column": ("name obj model_admin", lambda w: list(items_for_result(changelist(w), w.a1, None))),
    "admin read-only field": ("name obj model_admin", lambda w: read_only_field(w.a1).contents()),
    "clean form fields": ("self", lambda w: forms.Form({}).is_valid()),
    "handle request": ("self request", lambda w: Client().get("/nowhere/")),
    "handle async request": ("self request", lambda w: async_to_sync(AsyncClient().get)("/nowhere/")),
    "authenticate over REST": ("self", lambda w: Request(RequestFactory().get("/")).user),
}


def subclasses(kind):
    return [each for child in kind.__subclasses__() for each in (child, *subclasses(child))]


@pytest.mark.parametrize("point", hooks.PRIVATE)
def test_a_private_point_has_its_parameters_and_is_reached(w, monkeypatch, point):
    (owner, name), (parameters, reach), calls = hooks.private_point(point), POINTS[point], []
    assert list(inspect.signature(vars(owner)[name]).parameters)[: len(parameters.split())] == parameters.split()

    def note(original, *args, **kwargs):
        calls.append(args)
        return original(*args, **kwargs)

    # So that the method is put back.
    monkeypatch.setattr(owner, name, vars(owner)[name])
    hooks.intercept_private(point, note)
    reach(w)
    assert calls


@pytest.mark.parametrize("point", ["select list", "from clause", "results", "subquery", "join", "where", "column"])
def test_no_subclass_or_database_of_djangos_has_a_way_round_a_point(db, point):
    docs.count()
    owner, name = hooks.private_point(point)
    classes = [each for each in (owner, *subclasses(owner)) if each.__module__.startswith("django.")]
    names = {name, "as_sqlite", "as_postgresql", "as_mysql"}
    assert [(each, found) for each in classes for found in names & vars(each).keys()] == [(owner, name)]


def test_generic_key_descriptor_is_what_reads_the_key():
    kind = hooks.generic_key_descriptor()
    assert "__get__" in vars(kind)
    keys = [(model, f) for model in apps.get_models() for f in model._meta.private_fields if hasattr(f, "fk_field")]
    assert keys and all(isinstance(inspect.getattr_static(model, field.name), kind) for model, field in keys)


def test_forget_related_manager_classes_has_them_built_again():
    before = Doc.tags.related_manager_cls, Project.docs.related_manager_cls
    hooks.forget_related_manager_classes()
    assert Doc.tags.related_manager_cls is not before[0] and Project.docs.related_manager_cls is not before[1]


def test_related_managers_define_the_methods_that_are_replaced():
    classes = Doc.tags.related_manager_cls, Doc.owner.field.remote_field.model.owned_docs.related_manager_cls
    for kind in (*classes, generic_manager_class()):
        assert {"get_queryset", "add", "remove", "clear", "set"} <= vars(kind).keys()
