"""The jobs' steps as Prefect tasks. Importing this package itself does not load Prefect."""

import os

# Prefect reads these when it is first imported. A value that the user has set wins.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
# With no server configured Prefect starts a temporary one, which on a small or busy machine
# needs more than the 20 s that it is given by default.
os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "180")
if "PREFECT_SERVER_ALLOW_EPHEMERAL_MODE" not in os.environ:  # the same setting's older name
    os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_ENABLED", "true")
