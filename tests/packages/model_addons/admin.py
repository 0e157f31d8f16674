from django.contrib import admin
from mptt.admin import DraggableMPTTAdmin
from treebeard.admin import TreeAdmin
from treebeard.forms import movenodeform_factory

from accesscontrol.admin import AccessAdminMixin
from tests.packages.model_addons import models

for model in (models.PathNode, models.SetNode, models.ListNode):
    admin.site.register(model, type("NodeAdmin", (AccessAdminMixin, TreeAdmin), {"form": movenodeform_factory(model)}))


@admin.register(models.Genre)
class GenreAdmin(AccessAdminMixin, DraggableMPTTAdmin):
    pass


@admin.register(models.Flagged, models.SafeThread, models.SoftThread)
class RowAdmin(AccessAdminMixin, admin.ModelAdmin):
    pass
