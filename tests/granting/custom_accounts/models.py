from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.models import Group
from django.db import models


class Company(models.Model):
    pass


class Member(AbstractBaseUser):
    """Its flags are derived, and its groups have a through model."""

    login = models.CharField(max_length=40, unique=True)
    rank = models.CharField(max_length=10, default="plain")
    company = models.ForeignKey(Company, models.CASCADE, null=True)
    groups = models.ManyToManyField(Group, through="Seat", related_name="members")
    USERNAME_FIELD = "login"

    @property
    def is_superuser(self):
        return self.rank == "root"

    @property
    def is_staff(self):
        return self.rank == "clerk" or self.groups.filter(name="staff").exists()


class Seat(models.Model):
    member = models.ForeignKey(Member, models.CASCADE)
    group = models.ForeignKey(Group, models.CASCADE)
    number = models.IntegerField()


class Report(models.Model):
    team = models.ForeignKey(Group, models.CASCADE)
