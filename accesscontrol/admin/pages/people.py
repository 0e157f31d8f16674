"""The "People" pages: the list, one person's access, adding a member, and removing all access in a tenant."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

from django.contrib import messages
from django.contrib.admin import AdminSite
from django.contrib.admin.utils import quote, unquote
from django.contrib.auth import get_user_model
from django.db.models import Model
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern, path, reverse
from django.utils.http import urlencode
from django.utils.translation import gettext as _

from accesscontrol import current
from accesscontrol.admin import record_tables, responses
from accesscontrol.admin.forms.fields import TenantField, add_refusal
from accesscontrol.admin.forms.members import AddMemberForm, ChooseTenantForm
from accesscontrol.admin.forms.mixed_choices import TenantChoices, posted_as
from accesscontrol.admin.forms.picker_choices import Choices
from accesscontrol.admin.pages.base import ManagingAdmin
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.engine.access import access
from accesscontrol.exceptions import AccessDenied, InvalidInput
from accesscontrol.granting import api
from accesscontrol.granting.membership import authority
from accesscontrol.granting.membership.leavers import remove_access
from accesscontrol.managing import tenants, visible_names
from accesscontrol.managing.people import former_members, leaving, person
from accesscontrol.marks import mark
from accesscontrol.models import Assignment, Grant, Membership, Role


def url(site: AdminSite, name: str, user: Any = None, tenant: Model | None = None) -> str:
    """The address of the page "people", "add_member", "person" or "remove_access"."""
    found = reverse(f"{site.name}:accesscontrol_{name}", args=[] if user is None else [quote(user.pk)])
    return found if tenant is None else f"{found}?{urlencode({'tenant': posted_as(tenant)})}"


def our_admin(site: AdminSite) -> ManagingAdmin | None:
    """An admin of ours on the site, which serves the pickers. Without one, the site has no "People" pages."""
    admins = (site.get_model_admin(each) for each in (Grant, Assignment, Role, Membership) if site.is_registered(each))
    return next((each for each in admins if isinstance(each, ManagingAdmin)), None)


def routes(site: AdminSite) -> list[URLPattern]:
    if (admin := our_admin(site)) is None:
        return []
    views: dict[str, tuple[str, Callable[..., HttpResponse]]] = {
        "people": ("", _list),
        "add_member": ("add/", _add_member),
        "remove_access": ("<path:key>/remove-access/", _remove_access),
        "person": ("<path:key>/access/", _person),
    }
    return [
        path(f"accesscontrol/people/{route}", site.admin_view(_guarded(admin, view)), name=f"accesscontrol_{name}")
        for name, (route, view) in views.items()
    ]


def _guarded(admin: ManagingAdmin, view: Callable[..., HttpResponse]) -> Callable[..., HttpResponse]:
    @wraps(view)
    def guarded(request: HttpRequest, **kwargs: Any) -> HttpResponse:
        with current.principal_from(request):
            try:
                if view is not _add_member:
                    person.require_may_look(access(request))
                return view(admin, request, **kwargs)
            except AccessDenied as refusal:
                return responses.refused(admin.admin_site, request, refusal)

    return mark(guarded, "guarded")


def tenants_to_add_to(request: HttpRequest) -> list[Model]:
    """Those of the viewer's own tenants that they may add members to."""
    cap = api.cap_for(access(request))
    return [each for each in tenants.own(access(request)) if authority.may_change_members(cap, each, "add")]


def _adds_to_any_tenant(request: HttpRequest) -> bool:
    """Whether the viewer runs the site, and so picks among tenants that they are no member of."""
    return TenantField.is_needed(request) and api.cap_for(access(request)).is_superuser


def _list(admin: ManagingAdmin, request: HttpRequest) -> Any:
    site, term = admin.admin_site, request.GET.get("q", "")[:200].strip()
    users = Choices(admin, request, get_user_model()).matching(term)
    ordered = QueryGuard(access(request)).mask_ordering(
        users.order_by(getattr(users.model, "USERNAME_FIELD", "pk"), "pk")
    )
    table = responses.paged(request, "people", ordered)
    table["lines"] = [(user, url(site, "person", user)) for user in table["page"]]
    if _adds_to_any_tenant(request):
        adding = [(_("Add a member"), url(site, "add_member"))]
    else:
        text = _("Add a member to %s")
        adding = [(text % each, url(site, "add_member", tenant=each)) for each in tenants_to_add_to(request)]
    former = list(_former_members(site, request))
    return responses.page(site, request, "people", _("People"), table=table, term=term, adding=adding, former=former)


def _former_members(site: AdminSite, request: HttpRequest) -> Iterator[tuple[str, Model, str]]:
    """Yield the name, the tenant and the page to remove what is left, for those who left in some other way."""
    viewer, cap = access(request), api.cap_for(access(request))
    for tenant in tenants.own(viewer):
        if authority.may_change_members(cap, tenant, "delete"):
            for each in former_members.of_tenant(viewer, tenant):
                yield each.name, tenant, url(site, "remove_access", each.user, tenant)


def _tenant(admin: ManagingAdmin, request: HttpRequest) -> Model:
    if not (found := TenantChoices(admin, request).get([request.GET.get("tenant", "")])):
        raise Http404(_("There is no such tenant."))
    tenant: Model = found[0]
    return tenant


def _person(admin: ManagingAdmin, request: HttpRequest, key: str) -> Any:
    site = admin.admin_site
    if (found := person.find(access(request), unquote(key))) is None:
        raise Http404(_("There is no such person."))
    records = {"assignments": found.assignments, "grants": found.grants}
    if request.method == "POST":
        record_tables.revoke(request, records)
        # The viewer may just have ended their own access.
        return HttpResponseRedirect(
            request.get_full_path() if person.may_look(access(request)) else reverse(f"{site.name}:index")
        )

    def warning(record: Any) -> str:
        return "" if record.user_id == found.user.pk else _("This ends it for other people too.")

    cap = api.cap_for(access(request))
    removable = (it for it in found.tenants if authority.may_change_members(cap, it, "delete", found.user))
    links = {each: url(site, "remove_access", found.user, each) for each in removable}
    return responses.page(
        site,
        request,
        "person",
        _("What %s has access to") % found.user,
        person=found,
        people_url=url(site, "people"),
        tenants=[(each, links.get(each)) for each in found.tenants],
        teams=[(visible_names.model_name(type(each)), each) for each in found.teams.values()],
        roles_by_rule=found.roles_by_rule,
        reach=found.reach,
        giving=list(_links_to_give(site, request, found.user)),
        assignments=record_tables.table(request, "assignments", found.assignments, warning),
        grants=record_tables.table(request, "grants", found.grants, warning),
    )


def _links_to_give(site: AdminSite, request: HttpRequest, user: Model) -> Iterator[tuple[str, str]]:
    texts: dict[type[Model], str] = {Assignment: _("Assign a role"), Grant: _("Add a grant")}
    for model, text in texts.items():
        if site.is_registered(model) and site.get_model_admin(model).has_add_permission(request):
            page = reverse(f"{site.name}:accesscontrol_{model._meta.model_name}_add")
            yield text, f"{page}?{urlencode({'user': user.pk})}"


def _add_member(admin: ManagingAdmin, request: HttpRequest) -> Any:
    site, cap = admin.admin_site, api.cap_for(access(request))
    if not request.GET.get("tenant"):
        if _adds_to_any_tenant(request):
            chooser = ChooseTenantForm(admin, request)
            shown = {"fieldset": responses.fieldset(chooser), "media": admin.media + chooser.media}
            return responses.page(
                site, request, "choose_tenant", _("Add a member"), people_url=url(site, "people"), **shown
            )
        if not (choices := tenants_to_add_to(request)):
            raise authority.refusal(cap, "add")
        return HttpResponseRedirect(
            url(site, "add_member", tenant=choices[0]) if len(choices) == 1 else url(site, "people")
        )
    if not authority.may_change_members(cap, tenant := _tenant(admin, request), "add"):
        raise authority.refusal(cap, "add")
    form = AddMemberForm(admin, request, tenant)
    if form.is_valid():
        try:
            user, warnings = form.save()
        except (AccessDenied, InvalidInput) as refusal:
            add_refusal(form, refusal)
        else:
            for warning in warnings:
                messages.warning(request, warning)
            return _added(site, request, user, tenant, form.cleaned_data["user"])
    return responses.page(
        site,
        request,
        "add_member",
        _("Add a member to %s") % tenant,
        form=form,
        fieldset=responses.fieldset(form),
        media=admin.media + form.media,
        people_url=url(site, "people"),
    )


def _added(site: AdminSite, request: HttpRequest, user: Any, tenant: Model, typed: str) -> HttpResponseRedirect:
    viewer = access(request)
    found = person.find(viewer, str(user.pk)) if person.may_look(viewer) else None
    text = _("Added %(person)s to %(tenant)s.") % {
        "person": typed if found is None else found.user,
        "tenant": tenant,
    }
    messages.success(request, text)
    return HttpResponseRedirect(request.get_full_path() if found is None else url(site, "person", user))


def _remove_access(admin: ManagingAdmin, request: HttpRequest, key: str) -> Any:
    site, tenant = admin.admin_site, _tenant(admin, request)
    if (found := former_members.find(access(request), tenant, unquote(key))) is None:
        raise Http404(_("There is no such person."))
    values, error = {"person": found.name, "tenant": str(tenant)}, ""
    try:
        if request.method == "POST":
            remove_access(found.user, tenant, by=access(request))
            messages.success(request, _("Removed all access of %(person)s to %(tenant)s.") % values)
            return HttpResponseRedirect(
                url(site, "people") if person.may_look(access(request)) else reverse(f"{site.name}:index")
            )
        described = leaving.describe(access(request), found, tenant)
    except InvalidInput as refusal:
        described, error = None, str(refusal)
    return responses.page(
        site,
        request,
        "remove_access",
        _("Remove all access of %(person)s to %(tenant)s") % values,
        leaving=described,
        error=error,
        is_viewer=access(request).principal == found.user,
        people_url=url(site, "people"),
        back_url=url(site, "person", found.user) if found.known else url(site, "people"),
    )
