"""The console script. It stands outside the package so that it runs before the imports do."""

import gc
import signal
import sys


def main() -> None:
    # A batch system ends a job with SIGTERM. It gets the same orderly stop as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    gc.disable()  # The imports make no garbage, and looking for it slows them by a sixth.
    try:
        from dasksparse.cli.main import run
    except KeyboardInterrupt:
        print("error: Interrupted.", file=sys.stderr)
        sys.exit(130)
    gc.freeze()
    gc.enable()
    status = run()
    gc.freeze()  # Nor need the collector walk the libraries at exit.
    sys.exit(status)
