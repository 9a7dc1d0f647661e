"""Sends a real signal just before a job puts its n-th matching file in place, or deletes it.

Python imports this at start-up in every process of a job that `processes.start` launches. The
processes count in one shared file, so the wire trips once, however fast or slow the machine is.
"""

import json
import os
import re
import sys

WIRE = json.loads(os.environ["TRIPWIRE"])


def watch(event, arguments):
    if event not in ("os.link", "os.rename", "shutil.rmtree"):
        return
    action = f"delete {arguments[0]}" if event == "shutil.rmtree" else f"to {arguments[1]}"
    if not re.search(WIRE["pattern"], action):
        return
    with open(WIRE["counter"], "ab", buffering=0) as counter:
        counter.write(b".")
        if counter.tell() != WIRE["count"]:
            return
    os.kill({"group": 0, "leader": os.getpgrp(), "self": os.getpid()}[WIRE["whom"]], WIRE["signal"])


sys.addaudithook(watch)
