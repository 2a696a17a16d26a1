"""The engine: a whole GP that is planned, trained, solved, and answers in the user's units.

`model` is the entry, `plan` chooses the method, and `tuning` holds the numbers behind the choice.
"""
