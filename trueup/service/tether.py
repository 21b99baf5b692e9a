"""Runs a command whose whole process group ends when this process's stdin closes.

The system closes that pipe however the service ends, so nothing outlives it, even after SIGKILL.
It is run as a script, and imports only the standard library.
"""

import os
import signal
import subprocess
import sys
import threading

#: Seconds that the command has to stop when it is asked to.
GRACE = 15


def main(command: list[str]) -> None:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)

    def watch() -> None:
        if os.read(0, 1):  # a byte asks for a clean stop; the end of the pipe cannot wait for one
            child.terminate()
            signal.alarm(GRACE)
            os.read(0, 1)
        end()

    def end(*_: object) -> None:
        os.killpg(0, signal.SIGKILL)

    signal.signal(signal.SIGALRM, end)
    threading.Thread(target=watch, daemon=True).start()
    try:
        print(f"Ended with status {child.wait()}.", flush=True)
    finally:
        end()


if __name__ == "__main__":
    main(sys.argv[1:])
