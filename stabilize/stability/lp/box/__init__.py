"""The box program, which proves one verdict for every tree chain whose rates lie between two bounds.

statement   the test function, and the program in cvxpy
terms       its coefficients, from the bounds on the rates
solve       the form in which many are solved at once, and the check of what HiGHS proposes
"""
