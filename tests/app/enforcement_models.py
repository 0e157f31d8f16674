"""Models with code of their own in `save()` and `delete()`. Tests give them policies."""

from django.contrib.contenttypes.fields import GenericForeignKey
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


class Offer(models.Model):
    """Counts the changes to its price, which must not be below its floor."""

    price = models.IntegerField()
    floor = models.IntegerField(default=0)
    repriced = models.IntegerField(default=0)
    content_type = models.ForeignKey("contenttypes.ContentType", models.CASCADE, null=True, blank=True)
    object_id = models.IntegerField(null=True, blank=True)
    target = GenericForeignKey()

    class Meta:
        constraints = [
            models.CheckConstraint(condition=models.Q(price__gte=models.F("floor")), name="offer_above_floor"),
            models.UniqueConstraint(fields=["price", "floor"], name="offer_once"),
        ]

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.old_price, self.loaded = self.price, {"price": self.price}

    def save(self, **kwargs):
        self.repriced += self.price != self.old_price or self.price != self.loaded["price"]
        super().save(**kwargs)
        self.old_price, self.loaded = self.price, {"price": self.price}


class Pal(models.Model):
    """Has a symmetrical field."""

    name = models.CharField(max_length=20, blank=True)
    friends = models.ManyToManyField("self", blank=True)
