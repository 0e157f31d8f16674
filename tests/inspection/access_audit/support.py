import json
from io import StringIO

from django.core.management import CommandError, call_command


def run(*arguments):
    """The output, and whether the command failed."""
    out = StringIO()
    try:
        call_command("access_audit", *arguments, stdout=out)
    except CommandError as error:
        assert error.returncode == 1
        return out.getvalue(), True
    return out.getvalue(), False


def statuses(kind="view", *arguments):
    return {url: status for url, (status, _) in findings(kind, *arguments).items()}


def findings(kind, *arguments):
    text, failed = run("--format=json", *arguments)
    report = json.loads(text)
    assert failed == bool(report["failures"])
    return {each["url"]: (each["status"], each["detail"]) for each in report["findings"] if each["kind"] == kind}
