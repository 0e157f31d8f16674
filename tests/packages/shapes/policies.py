from accesscontrol import Policy, granted, me, register, where
from tests.packages.shapes.models import Article, Asset, Comment, Contract, Motion, Person

register(Article, Asset, Person)(Policy)


@register(Contract)
class ContractPolicy(Policy):
    rules = {"view": granted() | where(signed=True)}
    protected_fields = ["price"]


@register(Comment)
class CommentPolicy(Policy):
    parent = "article"


@register(Motion)
class MotionPolicy(Policy):
    rules = {"view": where(team__people=me)}
