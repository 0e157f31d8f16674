import re
from html import unescape

from django.contrib import admin
from django.urls import path

from accesscontrol.admin import AccessAdminMixin, register_admins
from tests.app.models import Doc, Product, Project, Shop

DOCS, PROJECTS = "/admin/app/doc/", "/admin/app/project/"
OURS = "/admin/accesscontrol/"


class NamedAdmin(AccessAdminMixin, admin.ModelAdmin):
    search_fields = ["name"]
    fields = ["name"]


def whole_site(serve):
    """Our admins beside those of the test app. Users, groups and organisations have none."""
    site = admin.AdminSite()
    site.register([Doc, Project, Shop, Product], NamedAdmin)
    register_admins(site)
    serve(path("admin/", site.urls))
    return site


def page_of(row):
    return f"/admin/{row._meta.app_label}/{row._meta.model_name}/{row.pk}/access/"


def edit(row, page="change"):
    return f"{OURS}{row._meta.model_name}/{row.pk}/{page}/"


def pick(client, label, purpose="related", **query):
    app, model = label.split(".")
    query |= {"app_label": app, "model_name": model, "field_name": purpose}
    return client.get("/admin/app/doc/access-choices/", query)


def offered(client, label, purpose="related", **query):
    return [each["text"] for each in pick(client, label, purpose, **query).json()["results"]]


def errors(response):
    assert response.status_code == 200
    lists = re.findall(r'<ul class="errorlist.*?</ul>', response.text, re.S)
    return [unescape(text) for each in lists for text in re.findall("<li>(.*?)</li>", each)]


def saved(response):
    assert response.status_code == 302, errors(response)
    return True


def guarded(**attributes):
    return type(
        "Guarded", (AccessAdminMixin, admin.ModelAdmin), {"search_fields": ["name"], "ordering": ["pk"], **attributes}
    )


def inline(model=Doc, **attributes):
    return type("Inline", (admin.TabularInline,), {"model": model, "extra": 0, **attributes})


def formset(prefix, rows, initial):
    data = {f"{prefix}-TOTAL_FORMS": len(rows), f"{prefix}-INITIAL_FORMS": initial}
    return data | {f"{prefix}-{at}-{name}": value for at, row in enumerate(rows) for name, value in row.items()}
