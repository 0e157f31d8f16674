"""Each add-on's admin twice: with the mixin on the default site, and without it on `plain`."""

from adminsortable2.admin import SortableAdminMixin
from django.contrib import admin
from import_export.admin import ImportExportModelAdmin
from reversion.admin import VersionAdmin
from simple_history.admin import SimpleHistoryAdmin

from accesscontrol.admin import AccessAdminMixin
from tests.packages.admin_addons import models


class SectionInline(admin.TabularInline):
    model = models.Section


class ReportAdmin(VersionAdmin):
    inlines = [SectionInline]


class SlideAdmin(SortableAdminMixin, admin.ModelAdmin):
    list_display = ["name", "budget"]


class PageAdmin(SimpleHistoryAdmin):
    history_list_display = ["budget"]


plain = admin.AdminSite("plain")
for model, declared in {
    models.Sheet: ImportExportModelAdmin,
    models.Page: PageAdmin,
    models.Report: ReportAdmin,
    models.Slide: SlideAdmin,
    models.Article: admin.ModelAdmin,
}.items():
    plain.register(model, declared)
    admin.site.register(model, type(declared.__name__, (AccessAdminMixin, declared), {}))
