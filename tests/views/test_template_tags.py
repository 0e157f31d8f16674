"""The `can`, `can_any` and `has` template tags."""

import pytest
from django.contrib.auth.models import User
from django.db import connection
from django.template import engines
from django.test.utils import CaptureQueriesContext

from accesscontrol import assign, grant
from tests import factories
from tests.app.models import Doc, Project


class TestTags:
    def render(self, rf, user, text, **context):
        request = rf.get("/")
        request.user = User.objects.get(pk=user.pk)
        with CaptureQueriesContext(connection) as queries:
            found = engines["django"].from_string("{% load accesscontrol %}" + text).render(context, request)
        return found, len(queries)

    def test_they_ask_about_rows_fields_models_and_names(self, w, rf):
        text = (
            '{% can "change" doc %} {% can "view" doc field="secret" %} {% can "view" nothing %} '
            '{% can_any "add" "app.doc" %} {% can_any "delete" "app.doc" %} {% has "reports.generate" %}'
        )
        assert self.render(rf, w.alice, text, doc=w.a1)[0] == "True False False True False False"
        grant(w.bob, "reports.generate")
        grant(w.bob, "view", on=w.a1)
        grant(w.bob, "view", on=w.a1, fields="secret")
        assert self.render(rf, w.bob, text, doc=w.a1)[0] == "False True False False False True"

    @pytest.mark.parametrize(
        "loop",
        [
            "{% for doc in docs %}{}{% endfor %}",
            "{% for p in projects %}{% for doc in p.docs.all %}{}{% endfor %}{% endfor %}",
        ],
    )
    def test_a_loop_costs_no_query_per_row(self, w, rf, loop):
        assign(w.bob, "editor", on=w.A)
        text = loop.replace("{}", '{% can "change" doc as ok %}{{ ok|yesno:"y,n" }}')

        def render():
            projects = Project.objects.order_by("pk").prefetch_related("docs")
            return self.render(rf, w.bob, text, docs=Doc.objects.order_by("pk"), projects=projects)

        few = render()
        factories.DocFactory.create_batch(20, project__org=w.A)
        assert (few[0], render()) == ("yyn", ("yyn" + "y" * 20, few[1]))
