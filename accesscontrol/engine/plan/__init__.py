"""Builds plans: conditions on a row that say where one principal may perform one action."""
