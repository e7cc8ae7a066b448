"""The keys of a model whose `kind` is `tree-chain`."""

from typing import Any

import numpy as np

from stabilize import limits
from stabilize.files.models.arrivals import read_blocks
from stabilize.files.models.balance import check_totals, decimal_slack, non_negative
from stabilize.files.models.fields import Field, Table
from stabilize.models.tree import Word
from stabilize.numerics.dense import Array, diagonal, row_sums

KEYS = ("rules", "root")


def read_tree_chain(model: Table, discrete: bool) -> dict[str, Any]:
    """The fields of a TreeChain."""
    rules = [item.table("top", "becomes", "A") for item in model["rules"].items(limits.RULES)]
    symbols = list(dict.fromkeys(rule["top"].text() for rule in rules))
    if not 1 <= len(symbols) <= limits.CLASSES:
        model["rules"].refuse(f"has rules for {len(symbols):,} symbols; give from 1 to {limits.CLASSES}")
    tops = tuple(symbols.index(rule["top"].text()) for rule in rules)
    words = tuple(rule["becomes"].word(symbols, "symbol (one with no rule)") for rule in rules)
    A = read_blocks([rule["A"] for rule in rules], signed=True)
    order = A.shape[-1]
    for k, symbol in enumerate(symbols):
        own = [r for r, top in enumerate(tops) if top == k]
        label = f"for top = {symbol!r}, ".replace("{", "{{").replace("}", "}}")
        unchanged = [words[r] == (k,) for r in own]
        A[:, own] = _balanced(model["rules"], label, [rules[r] for r in own], unchanged, A[:, own], discrete)
    if "root" in model:
        pushes = [item.table("becomes", "A") for item in model["root"].items(limits.RULES)]
        root_words: tuple[Word, ...] = tuple(push["becomes"].word(symbols, "symbol") for push in pushes)
        if not any(root_words):
            model["root"].refuse("pushes nothing; add a rule that does, or leave `root` out")
        root_A = read_blocks([push["A"] for push in pushes], order, "the rules", signed=True)
        idle = [not word for word in root_words]
        root_A = _balanced(model["root"], "", pushes, idle, root_A, discrete, may_fall_short=True)
    else:
        root_words = tuple((k,) for k in range(len(symbols)))
        root_A = np.broadcast_to(np.eye(order) / len(symbols), (1, len(symbols), order, order))
    blocks = {"A": A, "root_words": root_words, "root_A": root_A}
    return {"symbols": tuple(symbols), "tops": tops, "words": words, **blocks}


def _balanced(
    owner: Field,
    label: str,
    rules: list[Table],
    unchanged: list[bool],
    A: Array,
    discrete: bool,
    may_fall_short: bool = False,
) -> Array:
    """The blocks of one top. ``unchanged`` marks the rules that leave the stack as it is."""
    given = np.zeros(A.shape[::2])
    for r, rule in enumerate(rules):
        if unchanged[r] and not discrete:
            given += np.minimum(diagonal(A[:, r]), 0)
            diagonal(A[:, r])[:] = 0
        block = A[:, r] if A.shape[-1] > 1 else A[:, r, 0, 0]
        block[:] = non_negative(rule["A"], block)
    totals = row_sums(row_sums(A).transpose(0, 2, 1))
    row = "row {row} of " if A.shape[-1] > 1 else ""
    if discrete:
        totals = np.maximum(totals, 1) if may_fall_short else totals
        slack = decimal_slack(A, axis=(1, 3))
        subject = f"{label}{row}the sum of A is {{found}}, not 1"
        check_totals(owner, totals, 1.0, subject, "each entry was divided by {found}", slack)
        return A / totals[:, None, :, None]
    subject = f"{label}{row}A has the diagonal {{found}} where the other rates call for {{wanted}}"
    check_totals(owner, np.where(given < 0, given, -totals), -totals, subject, "it was set to {wanted}")
    return A
