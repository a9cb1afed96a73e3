"""The joint state of a field and its controls, from which multifidelity estimates are made.

`layout` says which rows there are, `updates` and `kernel` fold members into them, `readout` turns them into
the summary that the estimators take, and `format_1` converts the rows that the first release stored.
"""
