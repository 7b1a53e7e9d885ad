//! Publishes one event with the `hookladder-producer` library, which waits for the confirm.
//!
//! ```sh
//! echo '{"type": "user.created", "id": "signup-7", "data": {"id": 7}}' | cargo run --example publish acme
//! ```

use std::env;

use hookladder_producer::{Event, Limits, Options, Producer};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let app_id = env::args().nth(1).ok_or("name the app")?;
    // In a program of your own: Event::new("user.created", &user)?.with_id("signup-7")
    let event = Event::parse(std::io::read_to_string(std::io::stdin())?.as_bytes(), Limits::default())?;

    let options =
        Options::default().namespace(env::var("HOOKLADDER_NAMESPACE").unwrap_or("hookladder".into()));
    let producer = Producer::connect_with(&env::var("HOOKLADDER_AMQP_URL")?, options).await?;
    println!("{}", producer.publish(&app_id, event).await?);
    Ok(())
}
