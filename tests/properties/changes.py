"""What each change does to the reference's plain data. A change is a tuple whose first item names it."""

from dataclasses import replace

#: The links along which a delete cascades. Those of a spot do too, and the others are set to NULL.
CASCADES = ("site", "shelf")


def apply(world, change):
    match change:
        case ("grant", grant, actions):
            world.grants += [replace(grant, action=action) for action in actions]
        case ("revoke", grant, actions):
            gone = [replace(grant, action=action, hours=None) for action in actions]
            world.grants = [each for each in world.grants if replace(each, hours=None) not in gone]
        case ("assign", assignment):
            world.assignments.append(assignment)
        case ("unassign", assignment):
            gone = replace(assignment, hours=None)
            world.assignments = [each for each in world.assignments if replace(each, hours=None) != gone]
        case ("restrict", restriction):
            world.restrictions.append(restriction)
        case ("unrestrict", restriction):
            world.restrictions = [each for each in world.restrictions if each != restriction]
        case ("include", *pair):
            world.includes.add(tuple(pair))
        case ("exclude", *pair):
            world.includes.discard(tuple(pair))
        case ("permit", *permission):
            world.permissions.add(tuple(permission))
        case ("join", user, relation, key):
            world.rows["user", user][relation] = sorted({*world.rows["user", user][relation], key})
        case ("leave", user, relation, key):
            world.rows["user", user][relation] = sorted({*world.rows["user", user][relation]} - {key})
        case ("deactivate", user):
            world.rows["user", user]["is_active"] = False
        case ("move", row, link, key):
            world.rows[row][link] = key
        case ("insert", kind, values):
            world.rows[kind, values["id"]] = dict(values)
        case ("given", values):
            world.given = values
        case ("delete", row):
            _delete(world, row)
        case ("replace", row):
            values = dict(world.rows[row])
            _delete(world, row)
            world.rows[row] = values
        case ("wait", hours):
            world.clock += hours
            for records in (world.grants, world.assignments):
                records[:] = [
                    each if each.hours is None else replace(each, hours=each.hours - hours) for each in records
                ]
        case ("roll back", _):
            pass
        case _:
            raise ValueError(change)


def _delete(world, row):
    del world.rows[row]
    world.grants = [each for each in world.grants if row not in ((each.kind, each.key), each.holder)]
    world.assignments = [each for each in world.assignments if row not in (each.scope, each.holder)]
    for other, values in list(world.rows.items()):
        for link in [name for name, key in values.items() if (world.links.get(name), key) == row]:
            values[link] = None
            if (link in CASCADES or other[0] == "spot") and other in world.rows:
                _delete(world, other)
