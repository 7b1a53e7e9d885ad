//! Prometheus metrics. No label holds an app or webhook id, and every series exists from start-up.

use std::sync::LazyLock;
use std::time::Duration;

use hookladder_model::delivery::WaitReason;
use hookladder_model::message::Reason;
use hookladder_model::stall::{Cause, Stall};
use hookladder_model::stats::{self, Counts};
use prometheus::core::{Collector, Metric};
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const DURATION_BUCKETS: [f64; 14] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 120.0];
const RETRY_BUCKETS: [f64; 5] = [600.0, 3600.0, 21_600.0, 86_400.0, 259_200.0];
const FAILED_OUTCOMES: [&str; 4] = ["http_error", "timeout", "network_error", "blocked"];
const JOURNAL_PROBLEMS: [&str; 3] = ["restoring", "missing", "behind"];

pub struct Metrics {
    registry: Registry,
    pub events_accepted: IntCounter,
    pub bundled_events: IntCounter,
    pub events_dispatched: IntCounter,
    pub ordered_events: IntCounter,
    pub app_events: IntCounter,
    pub duplicates: IntCounter,
    pub redis_errors: IntCounter,
    pub attempt_duration: Histogram,
    pub delivery_latency: Histogram,
    pub in_flight: IntGauge,
    pub stream_clients: IntGauge,
    pub queue_depth: IntGaugeVec,
    pub service_up: IntGaugeVec,
    pub backlogs_in_use: IntGauge,
    pub backlogs_limit: IntGauge,
    pub backlog_refusals: IntCounter,
    pub lanes_in_use: IntGauge,
    pub lanes_limit: IntGauge,
    pub order_resets: IntCounter,
    pub journal_restored_apps: IntCounter,
    pub history_lag: IntGauge,
    pub history_dropped: IntCounter,
    stalled: IntGaugeVec,
    journal_problem: IntGaugeVec,
    journal_bytes: IntGauge,
    backlog_deliveries: IntGaugeVec,
    backlog_age: IntGaugeVec,
    events_refused: IntCounterVec,
    attempts: IntCounterVec,
    postponed: IntCounterVec,
    dead_letters: IntCounterVec,
    set_aside: IntCounterVec,
}

impl Metrics {
    fn new() -> Self {
        let registry = Registry::new();
        fn add<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
            let metric = metric.expect("metric names are constants");
            registry.register(Box::new(metric.clone())).expect("metric names are distinct");
            metric
        }
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("hookladder");
        let counter = |name, help| add(&registry, IntCounter::with_opts(opts(name, help)));
        let gauge = |name, help| add(&registry, IntGauge::with_opts(opts(name, help)));
        let gauges = |name, help, labels: &[&str]| add(&registry, IntGaugeVec::new(opts(name, help), labels));
        let counters = |name, help, label, values: &[&str]| {
            let counters = add(&registry, IntCounterVec::new(opts(name, help), &[label]));
            values.iter().for_each(|value| counters.with_label_values(&[value]).reset());
            counters
        };
        let gauges_by_reason = |name, help| {
            let by_reason = gauges(name, help, &["reason"]);
            WaitReason::ALL.iter().for_each(|reason| by_reason.with_label_values(&[reason.as_str()]).set(0));
            by_reason
        };
        let histogram = |name, help, buckets: Vec<f64>| {
            add(&registry, Histogram::with_opts(HistogramOpts::from(opts(name, help)).buckets(buckets)))
        };
        #[cfg(target_os = "linux")]
        let _ = registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()));
        let journal_problem =
            gauges("journal_problem", "1 for what is wrong with the journal.", &["problem"]);
        JOURNAL_PROBLEMS.iter().for_each(|problem| journal_problem.with_label_values(&[problem]).set(0));
        let stalled = gauges(
            "queue_stalled",
            "1 while work that could go has not moved for a minute.",
            &["queue", "cause"],
        );
        Cause::ALL.iter().for_each(|cause| stalled.with_label_values(&["intake.0", cause.as_str()]).set(0));
        Self {
            stalled,
            history_lag: gauge(
                "history_lag_seconds",
                "The age of the oldest record that this retrier has yet to write to PostgreSQL.",
            ),
            history_dropped: counter(
                "history_dropped_total",
                "Records that will never reach PostgreSQL, because their queue was full.",
            ),
            events_accepted: counter("events_accepted_total", "Events that the API accepted."),
            bundled_events: counter(
                "bundled_events_total",
                "Events that the API published together with others, in one message.",
            ),
            events_refused: counters(
                "events_refused_total",
                "Publish requests that the API refused.",
                "reason",
                &["invalid", "too_large", "denied", "unavailable"],
            ),
            events_dispatched: counter(
                "events_dispatched_total",
                "New events that dispatchers took, however they were published.",
            ),
            ordered_events: counter(
                "ordered_events_total",
                "Those of the new events that were for an ordered webhook.",
            ),
            app_events: counter(
                "app_events_total",
                "Those of the new events that were not Hookladder's own.",
            ),
            duplicates: counter("duplicates_suppressed_total", "Events whose id had been seen before."),
            redis_errors: counter("redis_errors_total", "Calls to Redis that failed."),
            attempts: counters(
                "attempts_total",
                "Requests to receivers.",
                "outcome",
                &[&["success"][..], &FAILED_OUTCOMES].concat(),
            ),
            attempt_duration: histogram(
                "attempt_duration_seconds",
                "How long receivers took.",
                DURATION_BUCKETS.into(),
            ),
            delivery_latency: histogram(
                "delivery_latency_seconds",
                "From publishing an event to its receiver accepting it, retries included.",
                [&DURATION_BUCKETS[..], &RETRY_BUCKETS].concat(),
            ),
            in_flight: gauge("attempts_in_flight", "Requests to receivers that are open."),
            postponed: counters(
                "postponed_total",
                "Times that a delivery had to wait without spending an attempt.",
                "reason",
                &Vec::from_iter(WaitReason::ALL.iter().map(|reason| reason.as_str())),
            ),
            dead_letters: counters(
                "dead_letters_total",
                "Dead letters published.",
                "reason",
                &Vec::from_iter(Reason::ALL.iter().map(|reason| reason.as_str())),
            ),
            set_aside: counters(
                "set_aside_total",
                "Messages taken out of the flow because they could not be read.",
                "reason",
                &["quarantined", "newer_format"],
            ),
            stream_clients: gauge("stream_clients", "Open SSE and WebSocket streams."),
            queue_depth: gauges("queue_messages", "Messages ready in each queue and rung.", &["queue"]),
            service_up: gauges("service_up", "Whether every connection to a service is up.", &["service"]),
            backlogs_in_use: gauge("backlogs_in_use", "Backlog queues that are lent to a webhook."),
            backlogs_limit: gauge("backlogs_limit", "The most backlog queues that can be lent."),
            backlog_refusals: counter(
                "backlog_refusals_total",
                "Times that a waiting delivery could not get a backlog queue.",
            ),
            lanes_in_use: gauge("lanes_in_use", "Lanes that are lent to an app."),
            lanes_limit: gauge("lanes_limit", "The most lanes that can be lent."),
            order_resets: counter(
                "order_resets_total",
                "Times that an ordering key's deliveries were let go because the first of them no longer existed.",
            ),
            journal_restored_apps: counter(
                "journal_restored_apps_total",
                "Apps that this node restored from the journal, because Redis had forgotten a change.",
            ),
            journal_problem,
            journal_bytes: gauge("journal_bytes", "The size of the journal."),
            backlog_deliveries: gauges_by_reason(
                "backlog_deliveries",
                "Deliveries in the backlogs that this node reads.",
            ),
            backlog_age: gauges_by_reason("backlog_age_seconds", "How long the oldest of those has waited."),
            registry,
        }
    }

    pub fn refused(&self, reason: &'static str) {
        self.events_refused.with_label_values(&[reason]).inc();
    }

    pub fn attempt(&self, outcome: &'static str) {
        self.attempts.with_label_values(&[outcome]).inc();
    }

    pub fn postponed(&self, reason: WaitReason) {
        self.postponed.with_label_values(&[reason.as_str()]).inc();
    }

    pub fn set_backlogs(&self, reason: WaitReason, deliveries: u32, age: Duration) {
        self.backlog_deliveries.with_label_values(&[reason.as_str()]).set(deliveries.into());
        self.backlog_age.with_label_values(&[reason.as_str()]).set(age.as_secs() as i64);
    }

    pub fn set_journal(&self, problem: Option<&'static str>, bytes: usize) {
        for name in JOURNAL_PROBLEMS {
            self.journal_problem.with_label_values(&[name]).set((problem == Some(name)).into());
        }
        self.journal_bytes.set(bytes as i64);
    }

    pub fn set_stalled(&self, stall: &Stall, is_stalled: bool) {
        self.stalled.with_label_values(&[&stall.queue, stall.cause.as_str()]).set(is_stalled.into());
    }

    pub fn dead_letter(&self, reason: Reason) {
        self.dead_letters.with_label_values(&[reason.as_str()]).inc();
    }

    pub fn set_aside(&self, reason: &'static str) {
        self.set_aside.with_label_values(&[reason]).inc();
    }

    /// What this process has dispatched since it started.
    pub fn counts(&self) -> Counts {
        let attempts = |outcome: &str| self.attempts.with_label_values(&[outcome]).get();
        let totals = [
            (stats::EVENTS.to_owned(), self.app_events.get()),
            (stats::SUCCEEDED.to_owned(), attempts("success")),
            (stats::FAILED.to_owned(), FAILED_OUTCOMES.into_iter().map(attempts).sum()),
        ];
        let latency = self.delivery_latency.metric();
        let buckets = latency.get_histogram().get_bucket().iter();
        let buckets =
            buckets.map(|bucket| (stats::latency_bucket(bucket.upper_bound()), bucket.cumulative_count()));
        Counts(totals.into_iter().chain(buckets).collect())
    }

    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
