# Each alert has an entry in docs/reference/monitoring.md, and a test in alerts.test.yaml.
groups:
  - name: hookladder
    rules:
      - alert: HookladderDown
        expr: absent(hookladder_service_up)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No Hookladder node is being scraped."
          runbook: "docs/reference/monitoring.md#hookladderdown"
      - alert: HookladderServiceUnreachable
        expr: min by (namespace, service) (hookladder_service_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A node cannot use {{ $labels.service }}."
          runbook: "docs/reference/monitoring.md#hookladderserviceunreachable"
      - alert: HookladderRedisErrors
        expr: sum by (namespace) (rate(hookladder_redis_errors_total[1m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "Calls to Redis keep failing, so some or all deliveries have stopped."
          runbook: "docs/reference/monitoring.md#hookladderrediserrors"
      - alert: HookladderJournalProblem
        expr: max by (namespace, problem) (hookladder_journal_problem) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The journal has had the problem `{{ $labels.problem }}` for five minutes."
          runbook: "docs/reference/monitoring.md#hookladderjournalproblem"
      - alert: HookladderQueueStalled
        expr: max by (namespace, queue, cause) (hookladder_queue_stalled) > 0
        labels: {severity: critical}
        annotations:
          summary: "Work in {{ $labels.queue }} has not moved for a minute ({{ $labels.cause }})."
          runbook: "docs/reference/monitoring.md#hookladderqueuestalled"
      - alert: HookladderIntakeBacklog
        expr: max by (namespace, queue) (hookladder_queue_messages{queue=~"(intake|lane|ordered).*"}) > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Events are piling up in {{ $labels.queue }}."
          runbook: "docs/reference/monitoring.md#hookladderintakebacklog"
      - alert: HookladderLanesExhausted
        expr: max by (namespace) (hookladder_lanes_in_use) >= max by (namespace) (hookladder_lanes_limit > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Every lane is lent, so another app's burst would delay the rest."
          runbook: "docs/reference/monitoring.md#hookladderlanesexhausted"
      - alert: HookladderNotDispatching
        expr: |
          max by (namespace) (hookladder_queue_messages{queue=~"(intake|lane|ordered).*"}) > 0
          unless sum by (namespace) (rate(hookladder_events_dispatched_total[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Events wait and no dispatcher takes them."
          runbook: "docs/reference/monitoring.md#hookladdernotdispatching"
      - alert: HookladderRetriesLate
        expr: max by (namespace, queue) (hookladder_queue_messages{queue=~"due|retries|quarantine.*"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.queue }} queue has not been empty for 15 minutes."
          runbook: "docs/reference/monitoring.md#hookladderretrieslate"
      - alert: HookladderBacklogOld
        expr: max by (namespace, reason) (hookladder_backlog_age_seconds{reason!~"paused|order"}) > 6 * 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Deliveries have waited for over six hours because of {{ $labels.reason }}."
          runbook: "docs/reference/monitoring.md#hookladderbacklogold"
      - alert: HookladderBacklogPoolExhausted
        expr: sum by (namespace) (rate(hookladder_backlog_refusals_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Waiting deliveries cannot get a backlog queue."
          runbook: "docs/reference/monitoring.md#hookladderbacklogpoolexhausted"
      - alert: HookladderPublishRefused
        expr: sum by (namespace) (rate(hookladder_events_refused_total{reason="unavailable"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The API is answering publishers with 503."
          runbook: "docs/reference/monitoring.md#hookladderpublishrefused"
      - alert: HookladderMostAttemptsFail
        expr: |
          sum by (namespace) (rate(hookladder_attempts_total{outcome!="success"}[5m]))
            / sum by (namespace) (rate(hookladder_attempts_total[5m])) > 0.5
          and sum by (namespace) (rate(hookladder_attempts_total[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "More than half of all attempts fail."
          runbook: "docs/reference/monitoring.md#hookladdermostattemptsfail"
      - alert: HookladderDeadLetters
        expr: sum by (namespace, reason) (increase(hookladder_dead_letters_total{reason=~"invalid_event|id_conflict|unknown_.*|waited_too_long"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "There are new dead letters with the reason {{ $labels.reason }}."
          runbook: "docs/reference/monitoring.md#hookladderdeadletters"
      - alert: HookladderMessagesSetAside
        expr: sum by (namespace, reason) (increase(hookladder_set_aside_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Messages could not be read ({{ $labels.reason }})."
          runbook: "docs/reference/monitoring.md#hookladdermessagessetaside"
      - alert: HookladderHistoryBehind
        expr: |
          max by (namespace) (hookladder_history_lag_seconds) > 60
          or max by (namespace) (hookladder_queue_messages{queue=~"history.*"}) > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "History is not reaching PostgreSQL. Deliveries go on, and their records wait in RabbitMQ."
          runbook: "docs/reference/monitoring.md#hookladderhistorybehind"
      - alert: HookladderHistoryGap
        expr: sum by (namespace) (increase(hookladder_history_dropped_total[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "The history queue is full, so history and usage are losing records."
          runbook: "docs/reference/monitoring.md#hookladderhistorygap"
      - alert: HookladderRelayBehind
        expr: >-
          max by (namespace) (hookladder_relay_lag_seconds) > 60
          or (count by (namespace) (last_over_time(hookladder_relay_up[1d])) unless max by (namespace) (hookladder_relay_up) == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Rows of the outbox table are not being published."
          runbook: "docs/reference/monitoring.md#hookladderrelaybehind"
      - alert: HookladderOutboxRowsRefused
        expr: max by (namespace) (hookladder_relay_refused_rows) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Hookladder has refused rows of the outbox table."
          runbook: "docs/reference/monitoring.md#hookladderoutboxrowsrefused"
