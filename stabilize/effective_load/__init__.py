"""The effective load: the work that a server must do per unit of time, with all that restarts waste.

It is below 1 exactly when the queue is stable. `curves` gives it for any queue with one server that restarts
in continuous time, by one of three routes.

- With the papers' fresh sizes it comes from `fresh`,
- or from `pseudo_load`, where that is exact.
- With restart rules or priorities it comes from `with_rules`, which calls `lcfs` or `priority`.

The last route rests on one job under interruptions. To follow it, read in this order:

    stretches       how a stretch of work fares until the first interruption
    steps           an attempt at a stretch, and what follows its success or failure
    rules           a whole job, for each answer to a preemption; `checkpoints` and `progress` add saves
    sizes           the sizes to average over, from `densities` and `thinning`
    job             `prepare`, which puts these together
    interruptions   the fixed point that gives the rate of the interruptions
"""
