"""A local Dask cluster that prints its address and its TLS credentials, and lives until its input closes.

It is run by path, as a script: importing the package would load torch into every worker.
"""

import json
import logging
import sys
from pathlib import Path

if __name__ == "__main__":
    import dask
    from distributed import LocalCluster, Security

    # Save memory: these logs keep an hour of samples for each worker, and recent messages with operands.
    dask.config.set(
        {"distributed.admin.system-monitor.log-length": 1, "distributed.admin.low-level-log-length": 0}
    )
    # Dask's HTTP servers cannot be switched off, and ask for no credentials, so they get nothing to serve.
    dask.config.set({f"distributed.{node}.http.routes": [] for node in ("scheduler", "worker")})
    security = Security.temporary()
    preload = Path(__file__).parents[2] / "backends" / "dask" / "scheduler_preload.py"
    with LocalCluster(
        n_workers=int(sys.argv[1]),
        threads_per_worker=1,
        host="127.0.0.1",
        security=security,
        dashboard_address=None,
        memory_limit=None,  # an equal part of the memory would be tiny with many workers
        scheduler_kwargs={"preload": [preload.read_text()]},
        silence_logs=logging.CRITICAL,
    ) as cluster:
        credentials = {
            name: getattr(security, name) for name in ("tls_ca_file", "tls_client_cert", "tls_client_key")
        }
        print(json.dumps([cluster.scheduler_address, credentials]), flush=True)
        sys.stdin.read()
