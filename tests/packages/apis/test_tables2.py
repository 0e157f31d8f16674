from django.urls import path
from django_filters.views import FilterView
from django_tables2 import SingleTableMixin, Table

from accesscontrol import grant
from tests.packages.apis.models import Document


class DocumentTable(Table):
    class Meta:
        model = Document
        fields = ["name", "budget", "project__name"]


class Documents(SingleTableMixin, FilterView):
    model, table_class, template_name = Document, DocumentTable, "apis/table.html"
    filterset_fields = ["budget", "project"]


urlpatterns = [path("", Documents.as_view())]


def test_the_table_and_its_filter_show_what_is_visible(w, alice):
    def shown(query):
        text = alice.get(f"/?{query}").content.decode()
        return [word for word in ("doc-a", "doc-b", "project-a", "project-b", "71001</td>") if word in text]

    assert shown("sort=-budget") == ["doc-a", "project-a"]
    assert shown("budget=71001") == ["project-a"]
    grant(w.alice, "view", on=w.a, fields=["budget"])
    assert shown("budget=71001") == ["doc-a", "project-a", "71001</td>"]
