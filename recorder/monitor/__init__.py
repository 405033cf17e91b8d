"""How the recorder is doing: one `Status`, shown as /healthz, /metrics, the status page and `ticklake status`."""
