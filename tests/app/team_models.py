"""A model whose rules can read groups. The tests give it its policy."""

from django.db import models


class Task(models.Model):
    name = models.CharField(max_length=80)
    team = models.ForeignKey("auth.Group", models.SET_NULL, null=True, related_name="+")
    shop = models.ForeignKey("app.Shop", models.CASCADE, null=True, related_name="+")
    project = models.ForeignKey("app.Project", models.CASCADE, null=True, related_name="+")
