"""Finding the best stable design. Each module builds on those above it.

goals, space    what is wanted, and where to look
effort          how many designs there is time for
trials          the merit of each design in a population, and a record of all that were tried
search          which designs to try
result          what is returned
remarks         what is said beside it, or in its place
optimize        the public function, which checks the best one again
"""
