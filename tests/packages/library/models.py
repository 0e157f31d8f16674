from django.db import models


class Project(models.Model):
    name = models.CharField(max_length=20, blank=True)
    realm = models.ForeignKey("accesscontrol.Realm", models.CASCADE, null=True, related_name="+")


class Document(models.Model):
    project = models.ForeignKey(Project, models.CASCADE, related_name="documents")
    released = models.DateTimeField(null=True)
