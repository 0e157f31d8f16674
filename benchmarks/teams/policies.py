from accesscontrol import Policy, register
from benchmarks.teams.models import Document, Team

register(Document)(Policy)


@register(Team)
class TeamPolicy(Policy):
    members = "users"
    subteams = "children"
