"""Unfold's search of the whole site."""

from accesscontrol import assign


def test_it_finds_the_projects_rows_and_none_of_our_records(m, client, settings):
    settings.UNFOLD = {"COMMAND": {"search_models": True}}
    assign(m.yuri, "reader", on=m.menu)
    client.force_login(m.mia)

    def found(term):
        return [each.title for each in client.get("/admin/search/", {"s": term, "extended": "1"}).context["results"]]

    assert found("reader") == []
    assert found("recipe") == ["Recipe"]
    assert found("hull") == []
