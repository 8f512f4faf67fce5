"""Defaults that can be told from the same value given on purpose."""


class Unstated(int):
    """A default count, which gives way to the number of things that the user does give."""


class UnstatedNumber(float):
    """A default that gives way to what a goal asks for."""


class UnstatedWord(str):
    """The same for a choice."""


#: ``CellFreeNetwork``'s counts.
COUNTS = {"aps": Unstated(100), "users": Unstated(40)}
