"""The certificate checker: random hard problems, solved every way, against exact arithmetic.

A `Cell` names a criterion, a form of model, a way of calling, a precision and a pattern. Its models
share their compiled code. To join the checker, add an entry to `criteria.CRITERIA`, `forms.FORMS`,
`calls.CALLS` or `problems.FAMILIES`.
"""
