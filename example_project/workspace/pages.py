"""Ordinary Django views. Their queries are enforced, and `AccessMixin` fits the forms to what the user may do."""

import csv
from typing import Any

import django_filters
from django import forms
from django.contrib.auth.decorators import login_required
from django.db.models import Count, Sum
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.urls import reverse_lazy
from django.views import generic
from django.views.decorators.http import require_POST
from django_filters.views import FilterView

from accesscontrol import AccessMixin
from example_project.workspace import services
from example_project.workspace.models import Document, Project


class DocumentFilter(django_filters.FilterSet):
    title = django_filters.CharFilter(lookup_expr="icontains", label="Title")

    class Meta:
        model = Document
        fields = ["title", "project", "status"]


class DocumentForm(forms.ModelForm):
    class Meta:
        model = Document
        fields = ["project", "title", "body", "reviewer", "tags", "budget"]
        widgets = {"body": forms.Textarea({"rows": 4})}


class DocumentList(AccessMixin, FilterView):
    model = Document
    filterset_class = DocumentFilter
    paginate_by = 20


class DocumentDetail(AccessMixin, generic.DetailView):
    model = Document


class DocumentCreate(AccessMixin, generic.CreateView):
    model = Document
    form_class = DocumentForm

    def form_valid(self, form: DocumentForm) -> HttpResponse:
        form.instance.owner = self.request.user
        response = super().form_valid(form)
        services.log(self.object, "Started")
        return response


class DocumentUpdate(AccessMixin, generic.UpdateView):
    model = Document
    form_class = DocumentForm


class DocumentDelete(AccessMixin, generic.DeleteView):
    model = Document
    success_url = reverse_lazy("pages:list")


@login_required
@require_POST
def publish(request: HttpRequest, pk: int) -> HttpResponse:
    """A hidden document is not found, and the service guards itself."""
    document = get_object_or_404(Document, pk=pk)
    services.publish(document)
    return redirect(document)


@login_required
def export(request: HttpRequest) -> HttpResponse:
    """A plain query. Hidden rows are not there, and a hidden project or budget is blank."""
    response = HttpResponse(content_type="text/plain; charset=utf-8")
    csv.writer(response).writerows(Document.objects.values_list("title", "project__name", "budget"))
    return response


class Report(AccessMixin, generic.TemplateView):
    access_view = "pages.report"
    template_name = "workspace/report.html"

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        # The permission only opens the page. Enforcement keeps hidden rows and values out of the totals.
        projects = Project.objects.annotate(count=Count("documents"), budget=Sum("documents__budget"))
        return super().get_context_data(projects=projects.order_by("pk"), **kwargs)
