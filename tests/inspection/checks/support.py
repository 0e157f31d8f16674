from django.core import checks


def found(**options):
    """The text of our checks' messages, by id. No test here may query unless it asks for the database."""
    by_id = {}
    # Django 6.1 takes no databases to mean all of them.
    for message in checks.run_checks(tags=["accesscontrol"], **{"databases": [], **options}):
        assert message.hint
        code = message.id.removeprefix("accesscontrol.")
        assert message.is_serious() == code.startswith("E")
        by_id[code] = f"{by_id.get(code, '')}{message.msg} {message.hint}\n"
    return by_id


def assert_only(code, text):
    messages = found()
    assert list(messages) == [code], messages
    assert text in messages[code]


def messages(databases=(), **options):
    found = checks.run_checks(tags=["accesscontrol"], databases=databases, **options)
    assert all(message.hint for message in found)
    return [(message.id.removeprefix("accesscontrol."), message.msg) for message in found]


def reported(code, text, **options):
    return any(found == code and text in message for found, message in messages(**options))
