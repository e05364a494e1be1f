# promtool test rules alerts.test.yml: each alert is quiet, and then fires.
rule_files:
  - alerts.yml
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="dlmp"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: DlmpDown, eval_time: 9m, exp_alerts: []}
      - alertname: DlmpDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: dlmp}
            exp_annotations:
              summary: The daemon does not answer.
  - interval: 1m
    input_series:
      - {series: 'dlmp_connected{job="dlmp"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: DlmpBrokerLost, eval_time: 9m, exp_alerts: []}
      - alertname: DlmpBrokerLost
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: dlmp}
            exp_annotations:
              summary: The daemon is not subscribed to its broker.
  - interval: 1m
    input_series:
      - {series: 'dlmp_clearing_age_seconds{job="dlmp"}', values: 0+60x30}
      - {series: 'dlmp_period_seconds{job="dlmp"}', values: 900x30}
    alert_rule_test:
      - {alertname: DlmpNotClearing, eval_time: 17m, exp_alerts: []}
      - alertname: DlmpNotClearing
        eval_time: 19m
        exp_alerts:
          - exp_labels: {severity: critical, job: dlmp}
            exp_annotations:
              summary: A period has begun with no clearing.
  - interval: 1m
    input_series:
      - {series: 'dlmp_clearings_owed{job="dlmp"}', values: 0x7 1 0 1x20}
    alert_rule_test:
      - {alertname: DlmpNotPublishing, eval_time: 9m, exp_alerts: []}
      - alertname: DlmpNotPublishing
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: dlmp}
            exp_annotations:
              summary: A committed clearing has not reached the broker.
  - interval: 1m
    input_series:
      - {series: 'dlmp_lag_seconds{job="dlmp"}', values: 5x9 200+60x20}
      - {series: 'dlmp_connected{job="dlmp"}', values: 1x30}
    alert_rule_test:
      - {alertname: DlmpStreamsLag, eval_time: 9m, exp_alerts: []}
      - alertname: DlmpStreamsLag
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: critical, job: dlmp}
            exp_annotations:
              summary: The measurements are far behind, or none have come.
  - interval: 1m
    input_series:
      - {series: 'dlmp_quality{quality="held", job="dlmp"}', values: 0x4 1x9 0x30}
      - {series: 'dlmp_quality{quality="fallback", job="dlmp"}', values: 0x14 1x30}
    alert_rule_test:
      - {alertname: DlmpFallingBack, eval_time: 20m, exp_alerts: []}
      - alertname: DlmpFallingBack
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, job: dlmp}
            exp_annotations:
              summary: Prices have not come from a current model for 20 minutes.
  - interval: 1m
    input_series:
      - {series: 'dlmp_quality{quality="scarcity", job="dlmp"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: DlmpScarcity, eval_time: 9m, exp_alerts: []}
      - alertname: DlmpScarcity
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, job: dlmp}
            exp_annotations:
              summary: A grid limit cannot be met. The price's reason names it.
  - interval: 1m
    input_series:
      - {series: 'dlmp_buses_unpriced{job="dlmp"}', values: 0x4 2x30}
    alert_rule_test:
      - {alertname: DlmpBusesUnpriced, eval_time: 20m, exp_alerts: []}
      - alertname: DlmpBusesUnpriced
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, job: dlmp}
            exp_annotations:
              summary: A faulty device keeps its bus out of the market.
  - interval: 1m
    input_series:
      - {series: 'dlmp_frames_total{job="dlmp"}', values: 0+1000x40}
      - {series: 'dlmp_frames_dropped_total{reason="late", job="dlmp"}', values: 0+10x19 200+300x20}
    alert_rule_test:
      - {alertname: DlmpFramesDropped, eval_time: 19m, exp_alerts: []}
      - alertname: DlmpFramesDropped
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, job: dlmp}
            exp_annotations:
              summary: Over 5 % of frames are dropped.
  - interval: 1m
    input_series:
      - {series: 'dlmp_messages_dropped_total{reason="malformed", job="dlmp"}', values: 0 1x19 2+5x30}
    alert_rule_test:
      - {alertname: DlmpMessagesDropped, eval_time: 19m, exp_alerts: []}
      - alertname: DlmpMessagesDropped
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: dlmp}
            exp_annotations:
              summary: Measurement messages are being refused.
  - interval: 1m
    input_series:
      - {series: 'dlmp_solve_timeouts_total{job="dlmp"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: DlmpSolveHung, eval_time: 9m, exp_alerts: []}
      - alertname: DlmpSolveHung
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: dlmp}
            exp_annotations:
              summary: A solve was given up.
  - interval: 1m
    input_series:
      - {series: 'dlmp_clock_step_seconds{job="dlmp"}', values: 0x9 -3600x20}
    alert_rule_test:
      - {alertname: DlmpClockStepped, eval_time: 9m, exp_alerts: []}
      - alertname: DlmpClockStepped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: dlmp}
            exp_annotations:
              summary: The system's clock has stepped, and the devices do not bear it out.
  - interval: 1m
    input_series:
      - {series: 'dlmp_disk_free_bytes{job="dlmp"}', values: 2000000000x9 500000000x20}
    alert_rule_test:
      - {alertname: DlmpDiskLow, eval_time: 9m, exp_alerts: []}
      - alertname: DlmpDiskLow
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: dlmp}
            exp_annotations:
              summary: Under 1 GB is free for the ledger.
  - interval: 1m
    input_series:
      - {series: 'dlmp_recording_paused{job="dlmp"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: DlmpRecordingPaused, eval_time: 9m, exp_alerts: []}
      - alertname: DlmpRecordingPaused
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: dlmp}
            exp_annotations:
              summary: Measurements are not being recorded.
