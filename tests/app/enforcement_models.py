"""Models with code of their own in `save()` and `delete()`. Tests give them policies."""

from django.db import models
from django.db.models import Max, Sum


class Invoice(models.Model):
    """Numbers itself, and keeps the total of its lines."""

    org = models.ForeignKey("app.Org", models.CASCADE, related_name="invoices")
    number = models.IntegerField(unique=True, blank=True, null=True)
    title = models.CharField(max_length=40, blank=True)
    total = models.IntegerField(default=0)
    discount = models.DecimalField(max_digits=6, decimal_places=2, null=True, blank=True)
    approved = models.BooleanField(default=False)
    modified = models.DateTimeField(auto_now=True)
    labels = models.ManyToManyField("app.Tag", through="Labelling", blank=True, related_name="invoices")

    def save(self, **kwargs):
        if self.number is None:
            self.number = (Invoice.objects.aggregate(last=Max("number"))["last"] or 0) + 1
        self.title = self.title or f"for {self.org.name}"[:4]
        if self.pk:
            self.total = sum(line.amount for line in self.lines.all())
        super().save(**kwargs)


class Line(models.Model):
    invoice = models.ForeignKey(Invoice, models.CASCADE, related_name="lines")
    amount = models.IntegerField(default=0)

    def save(self, **kwargs):
        super().save(**kwargs)
        self.invoice.total = self.invoice.lines.aggregate(total=Sum("amount"))["total"]
        self.invoice.save(update_fields=["total"])


class Labelling(models.Model):
    invoice = models.ForeignKey(Invoice, models.CASCADE)
    tag = models.ForeignKey("app.Tag", models.CASCADE)
    note = models.CharField(max_length=20, blank=True)


class Post(models.Model):
    """Deleting it saves a flag, and does the same to its replies."""

    parent = models.ForeignKey("self", models.DO_NOTHING, null=True, blank=True, related_name="replies")
    gone = models.BooleanField(default=False)

    def delete(self, **kwargs):
        self.gone = True
        self.save()
        for reply in self.replies.all():
            reply.delete()


class Payment(models.Model):
    invoice = models.ForeignKey(Invoice, models.PROTECT, related_name="payments")
