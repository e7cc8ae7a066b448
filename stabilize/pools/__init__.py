"""Pools: several servers, jobs that hold many at once, and servers that are taken away.

A level is stable when those above it are, and its arrival rate is below its *saturated throughput*: the rate
at which its jobs would leave if it never ran out of them. The ratio of the two is the level's *intensity*.
docs/background/pools.md has the arguments.

| module | job |
| --- | --- |
| `work`, `tails` | what is known exactly: the work that each level brings, and sizes that never end |
| `sizes`, `heaps`, `loop`, `saturated` | the simulator of a saturated level |
| `unseen`, `sequential` | what a run may have missed; the test on a level's intensity |
| `judge`, `doubts`, `headroom` | the verdict on a pool; why there is none; the factor at which it flips |
"""
