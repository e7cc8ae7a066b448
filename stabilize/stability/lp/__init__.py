"""The linear programs.

statement     LP-SQ, LP-USQ and the η program in cvxpy, as the papers state them
drift         their coefficients, and the check of a proposed point
export        `linear_program`, which hands one of them to the user
solve         from the statement to the form that is solved in bulk, and back to a checked verdict
margin        that form, its dual, and the dual as cvxpy compiles it
highs         the calls to HiGHS
bases         trying an optimal basis on the next programs
deep          the programs with longer windows of symbols
closed_form   a feasible point that needs no solver
box           the program for a whole box of chains
"""
