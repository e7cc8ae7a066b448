"""The effective load: the work that a server must do per unit of time, with all that restarts waste.

It is below 1 exactly when the queue is stable. `curves` gives it for any queue that restarts in continuous
time. With the papers' fresh sizes it comes from `fresh`, or from `pseudo_load` if that is exact. With restart
rules or priorities it comes from `with_rules`, which rests on `job`: one job under interruptions.
"""
