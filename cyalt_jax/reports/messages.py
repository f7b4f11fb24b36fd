"""The library's remedies, reworded for the command line."""

import re

_OPTIONS = "layout|decimal|encoding|sheet|unit|covariance"
_REWORDINGS = (
    (rf"\b({_OPTIONS})=(?=[\"'])", r"--\1 "),
    (r"\bcolumns=\{\"(\w+)\": ([^{}]*)\}", r"--columns \1=\2"),
    (r"\b(schedule|stresses)=(\[[^\]]*\]|\.\.\.)?", r"--\1"),
    (r"\b(as|profile in|Steps in) (schedule|stresses)\b", r"\1 --\2"),
    (r"`(known|start|schedule|stresses|columns)`", r"--\1"),
    (r"the link cy\.NoStress\(\)", "--link none"),
    (r"\bwith (method=)", r"from Python with \1"),
    (r" to the link\.", "."),
)


def in_command_terms(message: str) -> str:
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    return message
