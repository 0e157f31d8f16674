from io import StringIO

from django.core.management import call_command


def run(*arguments):
    output = StringIO()
    call_command(*arguments, stdout=output)
    return output.getvalue()
