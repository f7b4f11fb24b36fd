"""The library's remedies, reworded for the command line."""

import re
import shlex

_OPTIONS = "layout|decimal|encoding|sheet|unit|covariance|loss|limits"
_REWORDINGS = (
    (r"as cy\.read\(\.\.\., schedule=\.\.\.\) does", "with --schedule"),
    (r"give the data as counts on it", "give it with --schedule"),
    (r"count the failures on a schedule", "count the failures with --schedule"),
    (r"A bootstrap test draws", "--bootstrap draws"),
    (rf"\b({_OPTIONS})=(?=[\"'])", r"--\1 "),
    (r"\bstart_date=(?=\")", "--start-date "),
    (r"\bassume_lifetimes=True\b", "--assume-lifetimes"),
    (r"\bcumulative=True\b", "--cumulative"),
    (r"\bcumulative=False\b", "--no-cumulative"),
    (r"\bschedule=\[(\d[^\]]*\d|\d)\]", r'--schedule "\1"'),
    (r"\b(schedule|stresses)=(\[[^\]]*\]|\.\.\.)?", r"--\1"),
    (r"\b(as|profile in|Steps in) (schedule|stresses)\b", r"\1 --\2"),
    (r"`(known|start|schedule|stresses|columns|loss|tolerate|bootstrap|goodness)`", r"--\1"),
    (r"`(period|fleet|ages)`", r"--\1"),
    (r"`at`", "--use"),
    (r"`model` gives", "--link gives"),
    (r"`probabilities`", "--quantile"),
    (r"`times`", "--time"),
    (r"`hypotheses`", '--test "name=value"'),
    (r"\bgoodness=", "--goodness "),
    (r"The report's `tables`", "--csv and --json"),
    (r"the report's probability plot", "the probability plot that --html draws"),
    (r'\bwith method="(\w+)"', r"with --limits \1"),
    (r"the link cy\.NoStress\(\)", "--link none"),
    (r"cy\.Formula\((\".*?\")\)", r"--link \1"),
    (r" to the link\.", "."),
)


_VALUE = r"""'[^']*'|"[^"]*"|\.\.\.|-?\d+"""
_PAIR = re.compile(rf'"(\w+)": (\[(?:(?:{_VALUE}),? ?)+\]|{_VALUE})')
_MAPPING = re.compile(rf"\b(columns|codes)=\{{((?:{_PAIR.pattern},? ?)+)\}}")


def _as_flags(mapping: re.Match[str]) -> str:
    """columns={"stress": ['a', 'b']} as a flag for each value, ready to paste into a shell."""
    return " ".join(
        f"--{mapping[1]} {key}={shlex.quote(shlex.split(value)[0])}"
        for key, values in _PAIR.findall(mapping[2])
        for value in re.findall(_VALUE, values)
    )


def in_command_terms(message: str) -> str:
    message = _MAPPING.sub(_as_flags, message)
    message = re.sub(r"\bat=\{(.*?)\}", _as_use_option, message)
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    return message


def _as_use_option(mapping: re.Match[str]) -> str:
    return '--use "{}"'.format(mapping[1].replace('": ', "=").replace('"', ""))
