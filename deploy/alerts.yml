# Prometheus alert rules for a scrape job named ticklake. docs/operations.md says what to do about each.
groups:
  - name: ticklake
    rules:
      - alert: TicklakeDown
        expr: up{job="ticklake"} == 0 or absent(up{job="ticklake"})
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The recorder does not answer."}

      - alert: TicklakeRestarting
        expr: changes(ticklake_start_timestamp_seconds[30m]) > 3
        labels: {severity: critical}
        annotations: {summary: "The recorder keeps restarting."}

      - alert: TicklakeStreamsDown
        expr: max without (check) (ticklake_problems{check=~"streams|venue"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Streams of {{ $labels.venue }} are not being recorded."}

      - alert: TicklakeJournalFailing
        expr: ticklake_problems{check="journal"} > 0
        labels: {severity: critical}
        annotations: {summary: "The journal of {{ $labels.venue }} cannot be written."}

      - alert: TicklakeDiskNearlyFull
        expr: ticklake_problems{check="disk"} > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The store's disk is nearly full."}

      - alert: TicklakeDiskFilling
        expr: predict_linear(ticklake_disk_free_bytes[1d], 7 * 86400) < 0
        for: 3h
        labels: {severity: warning}
        annotations: {summary: "At this rate the store's disk is full within a week."}

      - alert: TicklakeWriterBehind
        expr: ticklake_problems{check="writer"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "New rows of {{ $labels.venue }} are not reaching the lake."}

      - alert: TicklakeSymbolUnmatched
        expr: ticklake_problems{check="symbols"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A symbol in the config of {{ $labels.venue }} is not being recorded."}

      - alert: TicklakeReloadFailed
        expr: ticklake_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The config on disk was refused, and may not survive a restart."}

      # A failed job is tried again after 15 minutes.
      - alert: TicklakeJobFailed
        expr: ticklake_problems{check=~"export|retention|sync"} > 0
        for: 20m
        labels: {severity: warning}
        annotations: {summary: "The scheduled {{ $labels.check }} fails."}

      - alert: TicklakeJobOverdue
        expr: time() - ticklake_job_last_success_timestamp_seconds > 24 * 3600
        for: 3h
        labels: {severity: warning}
        annotations: {summary: "No {{ $labels.name }} has succeeded for over a day."}

      - alert: TicklakeRejects
        expr: increase(ticklake_rejects_total[15m]) > 10
        labels: {severity: warning}
        annotations: {summary: "Frames from {{ $labels.venue }} cannot be read."}

      - alert: TicklakeReconnecting
        expr: increase(ticklake_reconnects_total[30m]) > 20
        labels: {severity: warning}
        annotations: {summary: "Sockets to {{ $labels.venue }} keep dropping."}

      - alert: TicklakeClockOffset
        expr: abs(ticklake_clock_offset_seconds) > 2
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The host's clock and that of {{ $labels.venue }} are over 2 s apart."}
