from pins.models import Pin

from accesscontrol import Policy, register
from tags.models import Box, Label, Plain, Tag


@register(Box, Label, Pin, Plain)
class GrantedPolicy(Policy):
    pass


@register(Tag)
class TagPolicy(Policy):
    default_roles = {"tagger": ["view"]}
