"""Verdicts that are proved for a whole box of designs.

intervals   interval arithmetic with outward rounding, on arrays
enclosures  intervals that also know their slopes, so that p + (1 - p) is 1
identities  sums that are the same in every design
reader      the fields of a description, enclosed over each box, and whether every design there is valid
laws        a service law, read that way
bounds      a queue or a tree chain, read that way
agreement   the check of that reading against the ordinary one
moves       the bounds as the moves of a tree chain, for `stability.lp.box`
corners     the bounds as the heaviest and the lightest queue, where that is known to settle it
prover      which of those two proves a box
partition   boxes that are split until they are proved
cover       `regions`
nearest     the search for the nearest design with another verdict
tolerance   `tolerance`
"""
