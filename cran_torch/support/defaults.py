"""Defaults that can be told from the same value given on purpose."""


class Unstated(int):
    """A default count, which gives way to the number of things that the user does give."""


#: ``CellFreeNetwork``'s counts.
COUNTS = {"aps": Unstated(100), "users": Unstated(40)}
