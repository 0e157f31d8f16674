"""Works out from the text of SQL what running it may change. SQL that is not understood may change anything."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model
from django.dispatch import receiver

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.models import Actor, Assignment, Grant, Membership, Realm, Restriction, Role
from accesscontrol.policy.members import reads_of
from accesscontrol.policy.registry import policies_changed, registry

# The effects are bits. They are plain numbers because an enum is slow to combine.
NOTHING = 0
#: Rows of some table.
DATA = 1
#: Rows of a table that holdings are read from.
HOLDINGS = 2
#: The schema or database in which the session finds its tables.
SCHEMA = 4
#: The database role that the session acts as.
ROLE = 8
#: It ends a transaction or a part of one, which may undo any of the above.
ENDING = 16
UNKNOWN = DATA | HOLDINGS

#: How the ORM's usual reads and this package's begin. Without a semicolon, such a statement changes nothing.
USUAL_READ = re.compile(
    r"""SELECT (?:(?:DISTINCT )?["`]\w+["`]\.["`]\w+["`][ ,]|COUNT\(\*\) |%s AS ["`]\w+["`] """
    r"|\d+, (?:probe\.n|key_int))|SAVEPOINT |RELEASE |WITH RECURSIVE ac_personal\(|EXECUTE ac_holdings_"
)
_USUAL_WRITE = re.compile(
    r"""INSERT (?:OR )?(?:IGNORE )?INTO ["`](\w+)["`] \(|UPDATE ["`](\w+)["`] SET """
    r"""|DELETE FROM ["`](\w+)["`](?: WHERE |$)"""
)
_USUAL_TABLE = re.compile(r""" FROM ["`]\w+["`](?: (?![ (])|\)|$)""")

_STRING, _ESCAPED = r"'[^']*+'", r"'(?:[^'\\]++|\\.|'')*+'"
# A nested comment, or one that MySQL executes, is not matched, and so leaves the statement unknown.
_COMMENT = r"/\*(?!M?!)(?:[^*/]++|\*(?!/)|/(?!\*))*+\*/"
_QUOTED = {
    "postgresql": rf"""(?P<name>"[^"]*+")|(?<![\w$])[Ee]{_ESCAPED}|{_STRING}|--[^\r\n]*+|{_COMMENT}"""
    r"|(?<![\w$])(?P<tag>\$(?:[^\W\d]\w*)?\$).*?(?P=tag)",
    "mysql": rf"""(?P<name>`[^`]*+`|"(?:[^"\\]++|\\.)*+")|{_ESCAPED}|(?:--(?=\s|$)|#)[^\n]*+|{_COMMENT}""",
    "sqlite": rf"""(?P<name>"[^"]*+"|`[^`]*+`|\[[^\]]*+\])|{_STRING}|--[^\n]*+|{_COMMENT}""",
}
_UNCLOSED = re.compile(r"""['"`]|/\*""")
_VERB = re.compile(r"[\s(]*(\w*)")
_LOCKING = re.compile(r"\bfor\s+(?:no\s+key\s+)?update\b")
_WRITING = re.compile(r"\b(?:insert|update|delete|merge|replace\s+into)\b")
_TABLE = re.compile(r"\bfrom[\s(]++(?!select\b)[\w@.]++(?!\s*\()")
# SQLite accepts a string literal as the name of a table.
_NAME = re.compile(
    r"(?:\b(?:into|update(?:\s+or\s+\w+)?|from)\s+@@_|(?<!@)@_|(?<![\w@]))(?!(?:into|update|from)\b)(\w+)"
)
_CALL = re.compile(r"([\w@]++)\s*\(")
_SETTING = re.compile(r"\b_?set_config\s*\(\s*([\w@.]*)")
_SET = re.compile(r"^\s*(?:re)?set\s*(?:(?:local|session)\s+(?!authorization\b))?(?:@_)?([\w.]*)")
_BEGIN = re.compile(r"\s*(?:begin|start\s+transaction)(?:\s*$|\s+(?:transaction|work|isolation|read|def|imm|exc))")
_SWITCHES = {"search_path": SCHEMA, "schema": SCHEMA, "role": ROLE, "session": ROLE, "session_authorization": ROLE}
#: Words that a parenthesis may follow, and functions that are known to write no row.
_HARMLESS = re.compile(
    r"select|values|union|all|as|in|and|or|not|exists|from|where|when|then|else|cast|coalesce|nullif|count|lower|upper"
    r"|length|concat|now|version|database|strftime|convert_tz|set_config|nextval|currval|setval|(?:get|release)_lock"
    r"|(?:pg|current|sqlite|json|jsonb|txid|last_insert|gen_random)_\w+|(?:statement|clock)_timestamp"
)


@cache
def _holdings_tables() -> frozenset[str] | None:
    """The names of the tables that holdings are read from, in lower case and without a schema. None for any table."""
    own = get_user_model()._meta.many_to_many
    links = [link for link in own if issubclass(link.related_model, Group | Permission)]
    links += [*Group._meta.many_to_many, *Role._meta.many_to_many]
    through: list[Any] = [link.remote_field.through for link in links]
    if (by_rules := _read_by_rules()) is None:
        return None
    models = [Actor, Assignment, Grant, Membership, Realm, Restriction, Role, Permission, *through, *by_rules]
    return frozenset(re.findall(r"\w+", model._meta.db_table.lower())[-1] for model in models)


def _read_by_rules() -> set[type[Model]] | None:
    """The models that `members` and `role_rules` read. None if a write to another table may change what they find."""
    found: set[type[Model]] = set()
    try:
        for source in registry.member_rules:
            if (reads := reads_of(source)) is None:
                return None
            found |= {source.policy.model, *(hop.model for read in reads for hop in read.hops)}
    except (ConfigurationError, AttributeError, TypeError):
        # A policy with a mistake must not stop a write. It is reported when it is used.
        return None
    found |= {parent for model in found for parent in model._meta.get_parent_list()}
    return None if any(map(_changes_unseen, found)) else found


def _changes_unseen(model: type[Model]) -> bool:
    """Whether the model may be a view, or the database cascades to it by itself."""
    handlers = [getattr(field.remote_field, "on_delete", None) for field in model._meta.fields]
    return not model._meta.managed or any(type(each).__name__ == "DatabaseOnDelete" for each in handlers)


def _effect_on(tables: Iterable[str]) -> int:
    return DATA if (read := _holdings_tables()) is not None and read.isdisjoint(tables) else DATA | HOLDINGS


@receiver(policies_changed)
def _forget_tables(**kwargs: object) -> None:
    _holdings_tables.cache_clear()
    _of_text_cached.cache_clear()


def effects(sql: Any, connection: BaseDatabaseWrapper) -> int:
    """The bits for what the statements in `sql` may change. `sql` is text, bytes, or composed by psycopg."""
    if isinstance(sql, bytes):
        sql = sql.decode(errors="replace")
    elif hasattr(sql, "as_string"):
        sql = sql.as_string(connection.connection)
    if not isinstance(sql, str) or connection.vendor not in _QUOTED:
        return UNKNOWN
    if (usual := _USUAL_WRITE.match(sql)) and ";" not in sql:
        return _effect_on([usual[usual.lastindex or 0].lower()])
    if len(sql) < 2000:
        return _of_text_cached(sql, connection.vendor)
    # The ORM's other reads, such as aggregates and unions, may be too long to take apart each time.
    if sql.startswith(("SELECT ", "(SELECT ")) and ";" not in sql and _USUAL_TABLE.search(sql):
        return _of_settings(_normalized(sql, connection.vendor)) if "set_config" in sql.lower() else NOTHING
    return _of_text(sql, connection.vendor)


def _normalized(sql: str, vendor: str) -> str:
    """The SQL in lower case, without comments, and with quoted names and strings replaced as by `_unquoted`."""
    return re.sub(_QUOTED[vendor], _unquoted, sql, flags=re.DOTALL).lower()


def _of_text(sql: str, vendor: str) -> int:
    code = _normalized(sql, vendor)
    if _UNCLOSED.search(code):
        return UNKNOWN | SCHEMA | ROLE if re.search(r"\b(?:set|set_config|reset|use)\b", code) else UNKNOWN
    found = NOTHING
    for statement in filter(str.strip, code.split(";")):
        found |= _of_statement(statement)
    return found


_of_text_cached = lru_cache(maxsize=512)(_of_text)


def _unquoted(found: re.Match[str]) -> str:
    """Prefix a quoted name's words with `@_`, and a one-word string with `@@_`, so none is taken for a keyword."""
    words = re.findall(r"\w+", found[0])
    if found["name"]:
        return " @_" + "@_".join(words)
    return " @@_" + "_".join(words) if re.fullmatch(r"'[\w.]+'", found[0]) else " "


def _of_statement(code: str) -> int:
    verb = _VERB.findall(code)[0]
    match verb:
        case "select" | "with" | "values" | "table" | "insert" | "update" | "delete" | "replace" | "merge":
            return _of_query(code, verb == "replace") | _of_settings(code)
        case "explain":
            if not re.search(r"\banaly[sz]e\b", code):
                return NOTHING
            explained = re.search(r"\b(?:select|with|insert|update|delete|merge|create|execute)\b.*", code, re.DOTALL)
            return _of_statement(explained[0]) if explained else UNKNOWN
        case "copy":
            return _of_query(code, writes=not re.search(r"\bto\s+stdout\b", code))
        case "set" | "reset":
            name = "".join(_SET.findall(code))
            # MariaDB's SET STATEMENT goes on to run another statement.
            return {**_SWITCHES, "all": SCHEMA | ROLE, "statement": UNKNOWN}.get(name, NOTHING)
        case "use":
            return SCHEMA
        case "discard":
            return SCHEMA | ROLE
        case "rollback" if re.search(r"\bto\b", code):
            return DATA | ENDING
        case "rollback" | "abort" | "commit" | "end":
            return UNKNOWN | ENDING
        case "savepoint" | "release" | "show" | "describe" | "pragma":
            return NOTHING
    return NOTHING if _BEGIN.match(code) else UNKNOWN


def _of_query(code: str, writes: bool) -> int:
    if writes or _WRITING.search(_LOCKING.sub("", code)):
        return _effect_on(_NAME.findall(code))
    if _TABLE.search(code) or code.lstrip().startswith("copy"):
        return NOTHING
    # A query that reads no table is sent for the sake of the functions that it calls.
    return NOTHING if all(map(_HARMLESS.fullmatch, _CALL.findall(code))) else UNKNOWN


def _of_settings(code: str) -> int:
    """The effects of the calls to PostgreSQL's `set_config()`."""
    found = NOTHING
    for name in _SETTING.findall(code):
        # The name may be a parameter, or computed.
        found |= _SWITCHES.get(name[3:], NOTHING) if name.startswith("@@_") else SCHEMA | ROLE
    return found
