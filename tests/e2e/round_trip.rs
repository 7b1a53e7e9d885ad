//! Whatever the API accepts can be read back, exported, and imported into another installation.

use hookladder_testkit::Api;
use rand::prelude::*;

use crate::*;

/// Makes values that are often at a limit or just past it.
struct Inventor(StdRng);

impl Inventor {
    fn size(&mut self, limit: usize) -> usize {
        *[0, 1, 2, 3, limit / 2, limit - 1, limit, limit, limit + 1].choose(&mut self.0).unwrap()
    }

    fn text(&mut self, limit: usize) -> String {
        let alphabet =
            ['a', ' ', '"', '\\', '\n', '\0', '\u{7f}', 'é', '🎉', '\u{2028}', '\u{feff}', '{', '%'];
        (0..self.size(limit)).map(|_| *alphabet.choose(&mut self.0).unwrap()).collect()
    }

    fn scalar(&mut self) -> Value {
        let float = f64::from_bits(self.0.random());
        let all = [
            json!(float),
            json!(u64::MAX),
            json!(i64::MIN),
            json!(1e300),
            json!(0.1),
            json!(true),
            json!(self.text(8)),
        ];
        all.choose(&mut self.0).unwrap().clone()
    }

    fn json(&mut self) -> Value {
        let depth = if self.0.random_ratio(1, 8) { self.0.random_range(120..127) } else { self.size(100) };
        (0..depth).fold(self.scalar(), |inner, _| {
            if self.0.random() { json!([inner]) } else { json!({self.text(4): inner}) }
        })
    }

    /// Each field is left out half of the time, or nearly every record would have one past its limit.
    fn some_of(&mut self, fields: Value) -> Value {
        let Value::Object(fields) = fields else { return fields };
        fields
            .into_iter()
            .filter(|(name, _)| ["id", "url"].contains(&name.as_str()) || self.0.random())
            .collect()
    }

    fn metadata(&mut self) -> Value {
        (0..self.size(50)).map(|number| (format!("{number}{}", self.text(4)), self.text(30))).collect()
    }

    fn filters(&mut self) -> Value {
        json!({"*": {"data.a": Vec::from_iter((0..self.size(1000)).map(|_| self.scalar()))}})
    }

    fn app(&mut self, id: &str) -> Value {
        let fields = json!({
            "id": id, "name": self.text(255), "alias": format!("{id}:{}", "a".repeat(self.size(250))), "metadata": self.metadata(),
            "filters": self.filters(), "webhook_rate_limit": self.0.random_range(0.0..1e6),
        });
        self.some_of(fields)
    }

    fn webhook(&mut self) -> Value {
        let fields = json!({
            "url": format!("https://example.com/{}", "é".repeat(self.size(300))), "description": self.text(1000),
            "metadata": self.metadata(), "filters": self.filters(), "ordered": self.0.random::<bool>(), "paused": self.0.random::<bool>(),
            "events": Vec::from_iter((0..self.size(1000)).map(|number| format!("t{number}.*"))),
            "channels": Vec::from_iter((0..self.size(10)).map(|number| format!("c{number}"))),
            "rate_limit": self.0.random_range(0.0..2.0), "timeout": self.0.random_range(0.1..120.0),
            "retry_schedule": Vec::from_iter((0..self.size(20)).map(|_| self.0.random_range(1.0..86_400.0))),
            "headers": {"x-own": "v".repeat(self.size(1000))},
        });
        self.some_of(fields)
    }

    fn event_type(&mut self) -> Value {
        let redact = Vec::from_iter((0..self.size(100)).map(|number| format!("k{number}.é")));
        let fields = json!({"description": self.text(2000), "example": self.json(), "schema": {"const": self.json()}, "redact": redact});
        self.some_of(fields)
    }
}

/// The event types, then each app and its webhooks.
async fn read_all(api: &Api) -> Vec<Value> {
    let mut all = api.list("/v1/event-types", "event_types").await;
    for app in api.list("/v1/apps", "apps").await {
        all.extend(api.list(&format!("/v1/apps/{}/webhooks", text(&app["id"])), "webhooks").await);
        all.push(app);
    }
    all
}

#[tokio::test(flavor = "multi_thread")]
async fn apps_webhooks_and_event_types_survive_an_export_up_to_their_limits() {
    let seed = std::env::var("ROUND_TRIP_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("ROUND_TRIP_SEED={seed}");
    let (source, mut inventor) = (world(), Inventor(StdRng::seed_from_u64(seed)));
    let target = world().with("ENCRYPTION_KEY", source.get("ENCRYPTION_KEY"));
    let (from, to) = tokio::join!(source.start_roles(&["api"]), target.start_roles(&["api"]));
    let mut accepted = [0; 3];
    for name in (0..40).map(|number| format!("n{number}")) {
        let replies = [
            from.post("/v1/apps", inventor.app(&name)).await,
            from.post(&format!("/v1/apps/{name}/webhooks"), inventor.webhook()).await,
            from.put(&format!("/v1/event-types/{name}"), inventor.event_type()).await,
        ];
        for (count, reply) in accepted.iter_mut().zip(replies) {
            assert!([201, 400, 404, 422].contains(&reply.status), "{}", reply.text);
            *count += usize::from(reply.status == 201);
        }
    }
    let before = read_all(&from).await;
    assert!(
        accepted.iter().all(|count| *count >= 8) && before.len() == accepted.iter().sum::<usize>(),
        "{accepted:?}"
    );

    let export = tools::run(client(&source, &from, &["export"]), "").await;
    tools::run(client(&target, &to, &["import"]), export).await;
    let after = read_all(&to).await;
    assert_eq!(after.len(), before.len());
    for (after, before) in after.iter().zip(&before) {
        assert_eq!(after, before);
    }
}
