# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'hookladder_service_up{service="redis"}', values: 1x10 stale}
    alert_rule_test:
      - {alertname: HookladderDown, eval_time: 5m, exp_alerts: []}
      - alertname: HookladderDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No Hookladder node is being scraped."
              runbook: "docs/reference/monitoring.md#hookladderdown"
  - interval: 1m
    input_series:
      - {series: 'hookladder_service_up{service="redis"}', values: 1x10 0x20}
    alert_rule_test:
      - {alertname: HookladderServiceUnreachable, eval_time: 11m, exp_alerts: []}
      - alertname: HookladderServiceUnreachable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, service: redis}
            exp_annotations:
              summary: "A node cannot use redis."
              runbook: "docs/reference/monitoring.md#hookladderserviceunreachable"
  - interval: 1m
    input_series:
      - {series: 'hookladder_queue_messages{queue="intake.0"}', values: 0x10 20000x20}
      - {series: 'hookladder_queue_messages{queue="delay.1h"}', values: 90000x30}
    alert_rule_test:
      - {alertname: HookladderIntakeBacklog, eval_time: 15m, exp_alerts: []}
      - alertname: HookladderIntakeBacklog
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, queue: intake.0}
            exp_annotations:
              summary: "Events are piling up in intake.0."
              runbook: "docs/reference/monitoring.md#hookladderintakebacklog"
  - interval: 1m
    input_series:
      - {series: 'hookladder_queue_messages{queue="intake.0"}', values: 5x30}
      - {series: 'hookladder_events_dispatched_total', values: 0+10x10 100x20}
    alert_rule_test:
      - {alertname: HookladderNotDispatching, eval_time: 12m, exp_alerts: []}
      - alertname: HookladderNotDispatching
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Events wait and no dispatcher takes them."
              runbook: "docs/reference/monitoring.md#hookladdernotdispatching"
  - interval: 1m
    input_series:
      - {series: 'hookladder_lanes_in_use', values: 31x10 32x20}
      - {series: 'hookladder_lanes_limit{role="dispatcher"}', values: 32x30}
      - {series: 'hookladder_lanes_limit{role="api"}', values: 0x30}
    alert_rule_test:
      - {alertname: HookladderLanesExhausted, eval_time: 15m, exp_alerts: []}
      - alertname: HookladderLanesExhausted
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Every lane is lent, so another app's burst would delay the rest."
              runbook: "docs/reference/monitoring.md#hookladderlanesexhausted"
  - interval: 1m
    input_series:
      - {series: 'hookladder_queue_messages{queue="due"}', values: 9x5 0 9x30}
    alert_rule_test:
      - {alertname: HookladderRetriesLate, eval_time: 18m, exp_alerts: []}
      - alertname: HookladderRetriesLate
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, queue: due}
            exp_annotations:
              summary: "The due queue has not been empty for 15 minutes."
              runbook: "docs/reference/monitoring.md#hookladderretrieslate"
  - interval: 1m
    input_series:
      - {series: 'hookladder_events_refused_total{reason="unavailable"}', values: 0x10 0+5x20}
      - {series: 'hookladder_events_refused_total{reason="invalid"}', values: 0+5x30}
    alert_rule_test:
      - {alertname: HookladderPublishRefused, eval_time: 15m, exp_alerts: []}
      - alertname: HookladderPublishRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "The API is answering publishers with 503."
              runbook: "docs/reference/monitoring.md#hookladderpublishrefused"
  - interval: 1m
    input_series:
      - {series: 'hookladder_attempts_total{outcome="success"}', values: 0+600x10 6000x30}
      - {series: 'hookladder_attempts_total{outcome="timeout"}', values: 0+120x40}
    alert_rule_test:
      - {alertname: HookladderMostAttemptsFail, eval_time: 20m, exp_alerts: []}
      - alertname: HookladderMostAttemptsFail
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "More than half of all attempts fail."
              runbook: "docs/reference/monitoring.md#hookladdermostattemptsfail"
  - interval: 1m
    input_series:
      - {series: 'hookladder_dead_letters_total{reason="unknown_app"}', values: 0x10 3x10}
      - {series: 'hookladder_dead_letters_total{reason="retries_exhausted"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: HookladderDeadLetters, eval_time: 9m, exp_alerts: []}
      - alertname: HookladderDeadLetters
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, reason: unknown_app}
            exp_annotations:
              summary: "There are new dead letters with the reason unknown_app."
              runbook: "docs/reference/monitoring.md#hookladderdeadletters"
  - interval: 1m
    input_series:
      - {series: 'hookladder_set_aside_total{reason="quarantined"}', values: 0x10 1x10}
    alert_rule_test:
      - {alertname: HookladderMessagesSetAside, eval_time: 9m, exp_alerts: []}
      - alertname: HookladderMessagesSetAside
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, reason: quarantined}
            exp_annotations:
              summary: "Messages could not be read (quarantined)."
              runbook: "docs/reference/monitoring.md#hookladdermessagessetaside"
  - interval: 15s
    input_series:
      - {series: 'hookladder_redis_errors_total', values: 0x10 40x30 41+10x40}
    alert_rule_test:
      - {alertname: HookladderRedisErrors, eval_time: 6m, exp_alerts: []}
      - alertname: HookladderRedisErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Calls to Redis keep failing, so some or all deliveries have stopped."
              runbook: "docs/reference/monitoring.md#hookladderrediserrors"
  - interval: 1m
    input_series:
      - {series: 'hookladder_backlog_age_seconds{reason="rate_limit"}', values: 21000+60x30}
      - {series: 'hookladder_backlog_age_seconds{reason="paused"}', values: 90000+60x30}
    alert_rule_test:
      - {alertname: HookladderBacklogOld, eval_time: 15m, exp_alerts: []}
      - alertname: HookladderBacklogOld
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, reason: rate_limit}
            exp_annotations:
              summary: "Deliveries have waited for over six hours because of rate_limit."
              runbook: "docs/reference/monitoring.md#hookladderbacklogold"
  - interval: 1m
    input_series:
      - {series: 'hookladder_backlog_refusals_total', values: 0x5 500x20 510+10x30}
    alert_rule_test:
      - {alertname: HookladderBacklogPoolExhausted, eval_time: 24m, exp_alerts: []}
      - alertname: HookladderBacklogPoolExhausted
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Waiting deliveries cannot get a backlog queue."
              runbook: "docs/reference/monitoring.md#hookladderbacklogpoolexhausted"
  - interval: 1m
    input_series:
      - {series: 'hookladder_journal_problem{problem="restoring"}', values: 0 1 1 0x20}
      - {series: 'hookladder_journal_problem{problem="missing"}', values: 0x10 1x12}
    alert_rule_test:
      - {alertname: HookladderJournalProblem, eval_time: 8m, exp_alerts: []}
      - alertname: HookladderJournalProblem
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, problem: missing}
            exp_annotations:
              summary: "The journal has had the problem `missing` for five minutes."
              runbook: "docs/reference/monitoring.md#hookladderjournalproblem"
  - interval: 1m
    input_series:
      - {series: 'hookladder_queue_stalled{queue="backlog.7", cause="reader_stuck"}', values: 0x10 1x5}
    alert_rule_test:
      - {alertname: HookladderQueueStalled, eval_time: 9m, exp_alerts: []}
      - alertname: HookladderQueueStalled
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, queue: backlog.7, cause: reader_stuck}
            exp_annotations:
              summary: "Work in backlog.7 has not moved for a minute (reader_stuck)."
              runbook: "docs/reference/monitoring.md#hookladderqueuestalled"
  - interval: 1m
    input_series:
      - {series: hookladder_history_lag_seconds, values: 0x10 120+60x20}
    alert_rule_test:
      - {alertname: HookladderHistoryBehind, eval_time: 12m, exp_alerts: []}
      - alertname: HookladderHistoryBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "History is not reaching PostgreSQL. Deliveries go on, and their records wait in RabbitMQ."
              runbook: "docs/reference/monitoring.md#hookladderhistorybehind"
  - interval: 1m
    input_series:
      - {series: 'hookladder_queue_messages{queue="history.65536"}', values: 5x10 2000x20}
    alert_rule_test:
      - {alertname: HookladderHistoryBehind, eval_time: 12m, exp_alerts: []}
      - alertname: HookladderHistoryBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "History is not reaching PostgreSQL. Deliveries go on, and their records wait in RabbitMQ."
              runbook: "docs/reference/monitoring.md#hookladderhistorybehind"
  - interval: 1m
    input_series:
      - {series: hookladder_history_dropped_total, values: 0x10 7x20}
    alert_rule_test:
      - {alertname: HookladderHistoryGap, eval_time: 9m, exp_alerts: []}
      - alertname: HookladderHistoryGap
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "The history queue is full, so history and usage are losing records."
              runbook: "docs/reference/monitoring.md#hookladderhistorygap"
  - interval: 1m
    input_series:
      - {series: hookladder_relay_lag_seconds, values: 0x10 90x20}
    alert_rule_test:
      - {alertname: HookladderRelayBehind, eval_time: 12m, exp_alerts: []}
      - alertname: HookladderRelayBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Rows of the outbox table are not being published."
              runbook: "docs/reference/monitoring.md#hookladderrelaybehind"
  - interval: 1m
    input_series:
      - {series: hookladder_relay_up, values: 1x10 0x20}
    alert_rule_test:
      - {alertname: HookladderRelayBehind, eval_time: 12m, exp_alerts: []}
      - alertname: HookladderRelayBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Rows of the outbox table are not being published."
              runbook: "docs/reference/monitoring.md#hookladderrelaybehind"
  - interval: 1m
    input_series:
      - {series: hookladder_relay_up, values: 1x10 stale}
    alert_rule_test:
      - {alertname: HookladderRelayBehind, eval_time: 12m, exp_alerts: []}
      - alertname: HookladderRelayBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Rows of the outbox table are not being published."
              runbook: "docs/reference/monitoring.md#hookladderrelaybehind"
  - interval: 1m
    input_series:
      - {series: hookladder_relay_refused_rows, values: 0x10 3x20}
    alert_rule_test:
      - {alertname: HookladderOutboxRowsRefused, eval_time: 12m, exp_alerts: []}
      - alertname: HookladderOutboxRowsRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Hookladder has refused rows of the outbox table."
              runbook: "docs/reference/monitoring.md#hookladderoutboxrowsrefused"
