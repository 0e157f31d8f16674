from django.contrib.auth.models import AbstractUser
from django.db import models
from django.db.models.functions import Lower


class Person(AbstractUser):
    badge = models.CharField(max_length=12, blank=True)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["badge"], name="badge")]


class Account(Person):
    contact = models.EmailField(max_length=30, unique=True, blank=True)
    handle = models.SlugField(unique=True)
    page = models.URLField(unique=True, blank=True)
    notes = models.TextField(unique=True, blank=True)
    key = models.UUIDField(unique=True)
    tag = models.CharField(max_length=20, unique=True, db_default="")
    code = models.CharField(max_length=20, blank=True)
    desk = models.CharField(max_length=20, blank=True)
    floor = models.CharField(max_length=20, default="ground")
    locker = models.CharField(max_length=20, blank=True)
    seat = models.CharField(max_length=20, null=True, blank=True)

    # These can stay empty for everyone.
    phone = models.CharField(max_length=20, unique=True, null=True, blank=True)
    fax = models.CharField(max_length=20, unique=True, null=True, blank=True, default="")
    alias = models.CharField(max_length=20, blank=True)
    team = models.CharField(max_length=20, blank=True)

    class Meta:
        unique_together = [("desk", "floor"), ("team", "key")]
        constraints = [
            models.UniqueConstraint(Lower("code").desc(), name="code"),
            models.UniqueConstraint(fields=["locker"], condition=models.Q(floor="ground"), name="locker"),
            models.UniqueConstraint(fields=["seat"], nulls_distinct=False, name="seat"),
            models.UniqueConstraint(fields=["alias"], condition=~models.Q(alias=""), name="alias"),
            models.CheckConstraint(condition=~models.Q(team="none"), name="team"),
        ]


class Member(AbstractUser):
    email = models.EmailField(unique=True)
    groups = user_permissions = None
