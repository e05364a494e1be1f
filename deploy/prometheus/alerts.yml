groups:
  - name: dlmp
    rules:
      - alert: DlmpDown
        expr: up{job="dlmp"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer.
      - alert: DlmpBrokerLost
        expr: dlmp_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon is not subscribed to its broker.
      - alert: DlmpNotClearing
        expr: dlmp_clearing_age_seconds > dlmp_period_seconds + 180
        labels: {severity: critical}
        annotations:
          summary: A period has begun with no clearing.
      - alert: DlmpNotPublishing
        expr: dlmp_clearings_owed > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A committed clearing has not reached the broker.
      - alert: DlmpStreamsLag
        expr: dlmp_lag_seconds > 180 or (dlmp_connected unless dlmp_lag_seconds)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The measurements are far behind, or none have come.
      - alert: DlmpFallingBack
        expr: sum without (quality) (dlmp_quality{quality=~"held|fallback"}) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Prices have not come from a current model for 20 minutes.
      - alert: DlmpScarcity
        expr: sum without (quality) (dlmp_quality{quality="scarcity"}) > 0
        labels: {severity: critical}
        annotations:
          summary: A grid limit cannot be met. The price's reason names it.
      - alert: DlmpBusesUnpriced
        expr: dlmp_buses_unpriced > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: A faulty device keeps its bus out of the market.
      - alert: DlmpFramesDropped
        expr: sum without (reason) (rate(dlmp_frames_dropped_total[10m])) > 0.05 * rate(dlmp_frames_total[10m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5 % of frames are dropped.
      - alert: DlmpMessagesDropped
        expr: sum without (reason) (rate(dlmp_messages_dropped_total{reason!="retained"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Measurement messages are being refused.
      - alert: DlmpSolveHung
        expr: increase(dlmp_solve_timeouts_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A solve was given up.
      - alert: DlmpClockStepped
        expr: abs(dlmp_clock_step_seconds) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The system's clock has stepped, and the devices do not bear it out.
      - alert: DlmpDiskLow
        expr: dlmp_disk_free_bytes < 1e9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Under 1 GB is free for the ledger.
      - alert: DlmpRecordingPaused
        expr: dlmp_recording_paused == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Measurements are not being recorded.
