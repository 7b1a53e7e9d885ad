//! Payloads like those of a real shop: nested JSON of 2 to 25 KB, of which the smaller sizes are the more common.

use std::sync::LazyLock;

use serde_json::{Value, json};

const SMALLEST: f64 = 2000.0;
const LARGEST: f64 = 25_000.0;
const COUNT: usize = 97;

static ORDERS: LazyLock<Vec<String>> = LazyLock::new(|| (0..COUNT).map(order).collect());

/// The JSON of one of the orders. Neighbouring numbers give very different sizes.
pub fn nth(number: usize) -> &'static str {
    &ORDERS[number * 37 % COUNT]
}

fn order(number: usize) -> String {
    let bytes = SMALLEST * (LARGEST / SMALLEST).powf(number as f64 / COUNT as f64);
    let address = json!({"name": "Zoë Müller", "lines": ["Lindenstraße 12", "Hinterhaus"], "city": "Köln", "country": "DE"});
    let mut order = json!({
        "id": 880_000 + number, "currency": "EUR", "paid": true, "cancelled_at": null,
        "note": "Please ring twice.\nThe \"side door\" is open.", "shipping": address, "billing": address, "items": [],
    });
    for position in 0.. {
        if order.to_string().len() as f64 >= bytes {
            break;
        }
        order["items"].as_array_mut().unwrap().push(item(number * 1000 + position));
    }
    order.to_string()
}

fn item(number: usize) -> Value {
    let sku = hookladder_shared::ids::derive("sku", &[&number.to_be_bytes()]);
    json!({
        "sku": sku, "title": format!("Walnut shelf, {} cm", 40 + number % 80), "quantity": 1 + number % 4,
        "price": (number % 9000) as f64 / 100.0, "image": format!("https://shop.example/images/{sku}.jpg"),
        "taxes": [{"name": "VAT", "rate": 0.19}], "tags": ["home", "wood"],
    })
}
