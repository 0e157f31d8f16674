import pytest
from django.urls import path
from django.views import generic
from django_filters.views import FilterView

from accesscontrol import assign, grant
from tests import factories
from tests.app.models import Doc, Product
from tests.views.support import view


@pytest.fixture(autouse=True)
def site(w, serve, client):
    """Alice is signed in, and an editor of pA. Of a1's two tags she sees one."""
    serve(
        path("docs/", view(generic.ListView)),
        path(
            "paged/", view(generic.ListView, paginate_by=1, get_queryset=lambda self: Doc.objects.order_by("-secret"))
        ),
        path("filtered/", view(FilterView, model=Doc, filterset_fields=["project", "secret"])),
        path("new/", view(generic.CreateView)),
        path("docs/<int:pk>/", view(generic.DetailView)),
        path("docs/<int:pk>/edit/", view(generic.UpdateView)),
        path("docs/<int:pk>/delete/", view(generic.DeleteView)),
        path("products/", view(generic.ListView, queryset=Product.objects.order_by("pk"))),
    )
    assign(w.alice, "editor", on=w.pA)
    w.seen, w.unseen = factories.TagFactory(name="seen"), factories.TagFactory(name="unseen")
    w.a1.tags.add(w.seen, w.unseen)
    grant(w.alice, "view", on=w.seen)
    client.force_login(w.alice)
    w.edit, w.body = f"/docs/{w.a1.pk}/edit/", {"name": "new", "project": w.pA.pk}
