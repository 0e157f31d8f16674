from accesscontrol import ALWAYS, Policy, granted, me, register, where
from tests.granting.custom_accounts.models import Company, Member, Report, Seat


@register(Company, Member, Seat)
class OpenPolicy(Policy):
    rules = {"*": ALWAYS}


@register(Report)
class ReportPolicy(Policy):
    rules = {"view": granted() | where(team__members=me)}
