"""What our words mean, and what the field and its other tools call the same things.

Other people's words are written in lower case, without hyphens. They come from Ciw (resample, restart,
resume), LINE (LCFSPR, LCFSPI and their kin) and the work on stochastic Petri nets (PRS, PRD, PRI).
"""

from typing import NamedTuple

# The words among which a wrong choice changes the verdict.
MEANINGS = {
    "repeat": "start again with a fresh size",
    "repeat-identical": "start again with the same size",
    "resume": "keep the work done",
    "never": "a job that has started is not preempted",
    "lcfs-repeat": "the newest preempts, and the preempted start again",
    "priority": "a higher class preempts",
    "lcfs-gpr": "the newest preempts, and the preempted go on in a phase that you choose",
    "lcfs-resume": "the newest preempts, and no work is lost",
    "lcfs": "newest first, with no preemption",
    "fcfs": "oldest first",
    "fcfs-lcfs": "oldest first up to a threshold, then newest",
    "foreground-background": "least attained service first",
    "auto": "the linear programs, then PFE",
    "all": "the same, with every figure",
    "fast": "the same verdict by the cheapest route",
    "lp": "the linear programs alone",
    "pfe": "the exact spectral test alone",
    "fpp": "the fixed-point iteration alone",
    "pti": "a heuristic, which can be wrong",
}

# Words with just one meaning, which a model may use in place of ours.
SYNONYMS = {
    word: ours
    for ours, words in {
        "repeat": "resample prd repeatdifferent preemptiverepeatdifferent",
        "repeat-identical": "pri preemptiverepeatidentical",
        "resume": "prs preemptiveresume",
        "fcfs": "fifo",
        "lcfs": "lifo lcfsnp",
        "lcfs-resume": "lcfspr lifopr lcfsprs",
        "lcfs-repeat": "lcfspi lcfsprd",
        "foreground-background": "fb las leastattainedservice",
    }.items()
    for word in words.split()
}


class Advice(NamedTuple):
    words: str
    among: str  # one of the choices, which tells what kind of word was wanted
    text: str


_RESTART = "'repeat-identical' starts again with the same size, as Ciw's 'restart' does"
_UNDER_PRIORITY = "use 'priority', and give each class its `priority` and on_preemption ="

# For words that are like ours in spelling or sense, without being the same. The first that fits holds.
ADVICE = (
    Advice("restart", "repeat-identical", f"say which: {_RESTART}, and 'repeat' with a fresh size"),
    Advice(
        "restart repeatidentical pri preemptiverepeatidentical",
        "repeat",
        f"{_RESTART}, and needs the discipline lcfs-repeat or priority; here 'repeat' starts again with a "
        "fresh size, and 'resume' keeps the work done",
    ),
    Advice(
        "lcfspri lcfsrepeatidentical lcfsidentical",
        "lcfs-repeat",
        "to start again with the same size, use 'lcfs-repeat' and give each class "
        'on_preemption = "repeat-identical"',
    ),
    Advice(
        "lcfsrestart",
        "lcfs-repeat",
        f"use 'lcfs-repeat', and say in each class's on_preemption which restart: {_RESTART}, and 'repeat' "
        "with a fresh size",
    ),
    Advice("fcfsprprio fcfspr", "fcfs", f'for preemptive priorities {_UNDER_PRIORITY} "resume"'),
    Advice("fcfspiprio fcfspi", "fcfs", f'for preemptive priorities {_UNDER_PRIORITY} "repeat"'),
    Advice("hol fcfsprio", "fcfs", f'for priorities without preemption {_UNDER_PRIORITY} "never"'),
    Advice(
        "lcfspiprio",
        "lcfs-repeat",
        "restarts with both priorities and newest first are not covered: 'lcfs-repeat' has no priorities, "
        "and 'priority' serves equals in order of arrival",
    ),
    Advice(
        "lcfsprio lcfsprprio ps dps gps siro sjf ljf sept lept srpt psjf edd edf",
        "fcfs",
        "it is not covered; it loses no work, so with one server and no `buffer` 'fcfs' has the same "
        "verdict, but other waiting times",
    ),
    Advice(
        "normal norm gaussian",
        "lognormal",
        "a normal law has negative values, which a time cannot; 'gamma' with the same mean and spread is "
        "close to a narrow one",
    ),
    Advice(
        "hypoexponential hypoexp coxian cox",
        "hyperexponential",
        "write it as a 'phase-type' law, with `alpha` and `T`",
    ),
    Advice("scv cv2", "cv", "`cv` is the standard deviation over the mean, so give the square root of that"),
)
