from django.contrib import admin
from simple_history.admin import SimpleHistoryAdmin
from treebeard.admin import TreeAdmin
from treebeard.forms import movenodeform_factory

from accesscontrol.admin import AccessAdminMixin
from tests.packages.addons import models


@admin.register(models.Document)
class DocumentAdmin(AccessAdminMixin, SimpleHistoryAdmin):
    history_list_display = ["budget"]


@admin.register(models.Category)
class CategoryAdmin(AccessAdminMixin, TreeAdmin):
    form = movenodeform_factory(models.Category)
    list_display = ["name", "budget"]


@admin.register(models.Topic)
class TopicAdmin(AccessAdminMixin, TreeAdmin):
    form = movenodeform_factory(models.Topic)


@admin.register(models.Article, models.Recipe)
class TaggedAdmin(AccessAdminMixin, admin.ModelAdmin):
    list_display = ["name", "tag_list"]
    list_filter = ["tags"]
    search_fields = ["tags__name"]

    def tag_list(self, row):
        return ", ".join(tag.name for tag in row.tags.all())
