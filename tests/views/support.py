import re

from django.template import engines
from django.views import generic

from accesscontrol import AccessMixin
from tests.app.models import Doc

FIELDS = ["name", "project", "reviewer", "tags", "secret"]


def view(base, **attributes):
    many = issubclass(base, generic.list.MultipleObjectMixin)
    defaults = {
        "queryset": Doc.objects.order_by("pk"),
        "template_name": f"app/{'rows' if many else 'row'}.html",
        "success_url": "/done/",
    }
    if issubclass(base, generic.edit.ModelFormMixin):
        defaults["fields"] = FIELDS
    return type("Guarded", (AccessMixin, base), defaults | attributes).as_view()


def rows(response):
    assert response.status_code == 200
    return re.findall(r"\[(.*?)\]", response.text)


def printing(text, base=generic.ListView, **attributes):
    template = engines["django"].from_string(text)
    return view(base, get_template_names=lambda self: template, **attributes)


def adding(base, **makers):
    def get_context_data(self, **kwargs):
        return base.get_context_data(self, **kwargs) | {name: make() for name, make in makers.items()}

    return get_context_data
