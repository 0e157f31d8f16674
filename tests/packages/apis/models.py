from django.db import models


class Named(models.Model):
    name = models.CharField(max_length=40)

    class Meta:
        abstract = True
        ordering = ["pk"]

    def __str__(self):
        return self.name


class Project(Named):
    realm = models.ForeignKey("accesscontrol.Realm", models.CASCADE, null=True, related_name="+")


class Tag(Named):
    pass


class Document(Named):
    project = models.ForeignKey(Project, models.CASCADE, related_name="documents")
    budget = models.IntegerField(default=0)
    tags = models.ManyToManyField(Tag, blank=True, related_name="documents")
    topics = models.ManyToManyField(Tag, blank=True, through="Filing", related_name="filed")


class Filing(models.Model):
    document = models.ForeignKey(Document, models.CASCADE)
    tag = models.ForeignKey(Tag, models.CASCADE)


class Comment(Named):
    document = models.ForeignKey(Document, models.CASCADE, related_name="comments")


class Draft(Named):
    document = models.ForeignKey(Document, models.SET_NULL, null=True, related_name="drafts")
