"""Expenses that any manager up the chain may approve."""

from accesscontrol import who
from tests.scenarios.models import Employee, Expense
from tests.support import agreed


def test_every_manager_above_may_approve_and_nobody_else(u):
    ann = Employee.objects.create(user=u.ann)
    ben, dan = (Employee.objects.create(user=user, manager=ann) for user in (u.ben, u.dan))
    cat = Employee.objects.create(user=u.cat, manager=ben)
    taxi, hotel = Expense.objects.create(name="taxi", employee=cat), Expense.objects.create(name="hotel", employee=ben)
    assert [agreed(user, "approve", Expense) for user in (u.ann, u.ben, u.cat, u.dan)] == [
        {taxi, hotel},
        {taxi},
        set(),
        set(),
    ]
    assert agreed(u.cat, "view", Expense) == {taxi}
    Employee.objects.filter(pk=cat.pk).update(manager=dan)
    assert set(who("approve", taxi)) == {u.ann, u.dan}
