"""Keeps local paths and the host's name out of a results folder, which is made to be shared."""

from __future__ import annotations

import os
import re
import socket
import sys
from dataclasses import replace

from bench.environment import ROOT
from bench.sweep.job import Job, Outcome

_FOLDERS = re.compile(r"(?<![\w.)\]/])/(?:[^\s/'\"]+/)+")


def anonymous(outcome: Outcome, job: Job) -> Outcome:
    """The outcome with each path in its texts cut down to the file's name."""
    # These are removed by name as well, as the pattern cannot tell where one with spaces ends.
    known = {job.folder, ROOT, sys.prefix, os.path.expanduser("~")}
    known |= {path.parent for path in job.paths.values()}
    folders = sorted((str(folder) for folder in known if len(str(folder)) > 1), key=len)[::-1]
    path = re.compile(rf"(?<![\w/])(?:{'|'.join(map(re.escape, folders))})(?:/|(?![\w.-]))")
    name = socket.gethostname()
    host = re.compile(rf"\b(?:{re.escape(name)}|{re.escape(name.partition('.')[0])})\b")

    def clean(text: str) -> str:
        return host.sub("HOST", _FOLDERS.sub("", path.sub("", text)))

    figures = dict(outcome.figures)
    if figures.get("notes"):
        figures["notes"] = [clean(note) for note in figures["notes"]]
    reason = outcome.reason and clean(outcome.reason)
    return replace(outcome, reason=reason, figures=figures, output=clean(outcome.output))
