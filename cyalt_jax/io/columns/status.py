"""The column that says whether a row's units failed, in words or in codes."""

import re
from collections.abc import Mapping, Sequence

from cyalt_jax.io.columns.table import Table
from cyalt_jax.io.columns.verdicts import NO, YES, names_censoring, status_of
from cyalt_jax.io.columns.vocabulary import bare, plain, role_of, words
from cyalt_jax.io.tables.grid import Row

# In R's Surv(time, time2, event). Unlike "failed", "exact" never takes an interval.
_R_INTERVAL = {"0": "censored", "1": "exact", "2": "left", "3": "interval"}
_R_ONE_TWO = {"1": "censored", "2": "failed"}
_OPPOSITE = {"failed": "censored", "censored": "failed"}
_CENSOR_CODES = {"-1": "left", "2": "interval"}
_LEGEND = re.compile(r"(?<![\w.-])(-?\w{1,12})\s*[=:]\s*(?=([a-z]+(?:[ -]censored)?|-?\d\b))", re.I)
# Unlike "1 means suspended", "1 suspended" may be a total.
_DEFINITION = r"\d ?([=:–-]|means|marks|denotes|indicates)|= ?\d\W*$"
# Under these headers, 1 is a pass as often as a failure.
_NEUTRAL = r"(test )?result|outcome|pass fail|p f|(state )?f (or )?s"

# Each group's rows, with the last time that each names.
Timed = Sequence[Sequence[tuple[Row, float]]]


def status_kinds(table: Table, column: int, timed: Timed, *, bounded: bool) -> dict[str, str]:
    """What each bare word of the column means: failed, exact, left, interval or censored."""
    seen = {bare(row.text(column)): row for rows in timed[::-1] for row, _ in rows[::-1]}
    stated = {**_legend(table, column), **table.options.codes}
    kinds = {word: kind for word in seen if (kind := stated.get(word) or status_of(word))}
    is_remark = role_of(table.headers[column]) in (None, "ignore") and not table.is_named(column)
    if is_remark and set(seen) - set(kinds) == {""} and set(kinds.values()) == {"censored"}:
        # Only the survivors were thought worth a remark.
        kinds[""] = stated[""] = "failed"
    codes = set(seen) - set(kinds)
    text = f"{table.headers[column]}; {table.notes[:10_000]}"
    hints, defined = _hints(text, codes, ""), _hints(text, codes, _DEFINITION)
    if set(defined) == codes and sorted(defined.values()) == sorted(_OPPOSITE):
        kinds, stated, codes = kinds | defined, stated | defined, set()
    usual = _usual_coding(table.headers[column], codes, bounded)
    # Once some codes are stated, the usual meaning of the others holds only if it agrees.
    if all(usual.get(word) == kind for word, kind in stated.items() if word in seen):
        kinds |= {code: usual[code] for code in codes if code in usual}
    elif set(seen) in ({"0", "1"}, {"1", "2"}) and len(codes) == 1 and not bounded:
        kinds |= {min(codes): _OPPOSITE[kind] for kind in kinds.values() if kind in _OPPOSITE}
    if unknown := [word for word in seen if word not in kinds]:
        raise table.error(
            f"{seen[unknown[-1]].text(column)!r:.60} does not say whether the unit failed. Write "
            f"failed or censored, or say what {', '.join(map(repr, sorted(seen))):.200} mean, "
            'as in codes={"failed": ..., "censored": ...}. The other kinds are left and interval.'
            + (f" If it is no status, pass {table.naming('ignore', column)}." if is_remark else ""),
            seen[unknown[-1]],
            column,
        )
    table.meanings = {seen[word].text(column): kinds[word] for word in sorted(seen)}
    table.flags = column
    if codes:
        coded = {code: kinds[code] for code in sorted(codes)}
        _weigh_coding(table, column, coded, timed, bounded, hints.items() <= coded.items())
    return kinds


def _legend(table: Table, column: int) -> dict[str, str]:
    """Codes that a note defines, as in "1 = censored", or the header in either order."""
    pairs = _LEGEND.findall(f"{table.headers[column]}; {table.notes}")
    return {
        bare(code): kind
        for first, second in pairs
        # After the word, a number is more often a total than a code.
        for code, word in ((first, second), (second, first))[: 1 + ("=" in table.headers[column])]
        if (kind := status_of(bare(word))) and not status_of(bare(code))
    }


def _hints(text: str, codes: set[str], pattern: str) -> dict[str, str]:
    """Codes that share a clause with a verdict, if the clause has this pattern."""
    hints = {}
    for clause in re.split(r"[;,/()]|\band\b", plain(text)):
        numbers = re.findall(r"(?<![\w.])-?\d[\w.]*?(?=\.?(?:\s|$)|[=:-])", clause)
        censored = names_censoring(clause) or re.search("running|(not? |un)fail", clause)
        verdict = (censored or "fail" in clause) and re.search(pattern, clause)
        if verdict and len(numbers) == 1 and numbers[0] in codes:
            hints[numbers[0]] = "censored" if censored else "failed"
    return hints


def _usual_coding(header: str, codes: set[str], bounded: bool) -> Mapping[str, str]:
    censors = names_censoring(header)
    yes, no = ("censored", "failed") if censors else ("failed", "censored")
    flags = dict.fromkeys(YES, yes) | dict.fromkeys(NO, no)
    if censors:
        return flags | {k: v for k, v in _CENSOR_CODES.items() if bounded or v == "left"}
    if bounded and codes & {"2", "3"}:
        return _R_INTERVAL
    return _R_ONE_TWO if codes == {"1", "2"} else flags


def _weigh_coding(
    table: Table, column: int, kinds: Mapping[str, str], timed: Timed, bounded: bool, as_noted: bool
) -> None:
    """Programs disagree on some codes. The times can tell: survivors share the end of a test."""
    read = ", ".join(f"{code} as {kind}" for code, kind in kinds.items())
    if kinds.get("2") == "left" and "0" not in kinds:
        table.notices.append(
            f"Column {table.headers[column]!r} is read with R's codes: {read}. If 2 marks units "
            'that did not fail, pass codes={"censored": 2, "failed": 1}.'
        )
    if bounded or sorted(kinds.values()) != ["censored", "failed"]:
        return
    failed, censored = sorted(kinds, key=kinds.__getitem__, reverse=True)
    fits, reversed_fits = (_end_the_test(table, column, timed, code) for code in (censored, failed))
    disputed = "2" in kinds or words(table.headers[column]) in (["cens"], ["c"])
    neutral = "1" in kinds and re.fullmatch(_NEUTRAL, " ".join(words(table.headers[column])))
    if as_noted and (fits or not (disputed or neutral or reversed_fits)):
        return
    options = [f'codes={{"failed": {a!r}, "censored": {b!r}}}' for a, b in
               ((failed, censored), (censored, failed))]  # fmt: skip
    sign = f"every {failed} lies at the end of the test, as survivors do. " if reversed_fits else ""
    sign = sign or ("" if as_noted else "a note seems to say otherwise. ")
    if disputed and reversed_fits:
        problem = f"{sign}If {failed} is a survivor, pass {options[1]}. If not, pass {options[0]}."
        raise table.error(problem, table.header, column)
    table.notices.append(
        f"Column {table.headers[column]!r} is read with {read}{sign and ', but '}{sign or '. '}"
        f"Confirm that with {options[0]}, or reverse it with {options[1]}."
    )


def _end_the_test(table: Table, column: int, timed: Timed, code: str) -> bool:
    """Whether all units with this code share their group's last time, and are several."""
    counts, several = table.column("count"), False
    for rows in timed:
        end = max(time for _, time in rows)
        coded = [(row, time) for row, time in rows if bare(row.text(column)) == code]
        if any(time < end for _, time in coded):
            return False
        units = sum(1 if counts is None else table.count(row, counts) for row, _ in coded)
        several = several or (units > 1 and any(time < end for _, time in rows))
    return several
